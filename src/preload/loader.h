#pragma once

namespace farmem {

// For malloc, when the dynamic loader calls it. That is after the loader has mapped a new
// namespace's libraries, and before it looks up their symbols.
void OnLoaderAllocation();

}  // namespace farmem
