#pragma once

#include <array>

namespace farmem {

// For any system call that is about to be made. Prepares the runtime if it takes rights away.
void BeforeLossOfRights(long number, const std::array<long, 6>& words);

// The system call close_range, for all but the descriptors that the runtime has reserved.
long CloseUnreserved(unsigned first, unsigned last, unsigned flags);

}  // namespace farmem
