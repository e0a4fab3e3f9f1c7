#pragma once

#include <string>

namespace farmem::memserver {

// Logs a warning that a peer can cause at will: at most kWarningsPerSecond, and then how many were
// left out. Any thread may call.
void WarnRateLimited(const std::string& message);

}  // namespace farmem::memserver
