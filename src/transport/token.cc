#include "transport/token.h"

#include "base/parse.h"
#include "base/text_file.h"

namespace farmem {

absl::StatusOr<std::string> ReadToken(const std::string& path) {
  const auto bad = [](const std::string& why) {
    return absl::InvalidArgumentError("--token-file (FARMEM_TOKEN_FILE): " + why);
  };
  constexpr size_t kMostBytes = 4 * kKiB;  // A larger file is surely the wrong one.
  const absl::StatusOr<std::string> text = ReadTextFile(path, kMostBytes);
  if (!text.ok()) return bad(std::string(text.status().message()));
  const std::string_view token = Trim(*text);
  if (token.empty() || token.find('\n') != std::string_view::npos) {
    return bad(Quote(path) + " must hold the token on one line, and nothing else");
  }
  return std::string(token);
}

}  // namespace farmem
