#include "runtime/workers/io_uring_detector.h"

#include <string_view>

#include "base/proc.h"

namespace farmem {

bool IoUringDetector::Look() {
  constexpr size_t kManyDescriptors = 256;
  if (descriptors_ < kManyDescriptors) next_ = {};
  LookNowAndThen();
  return found_;
}

void IoUringDetector::LookNowAndThen() {
  if (!found_ && Clock::now() >= next_) Scan();
}

// Where the descriptors cannot be seen, any of them may be a ring.
void IoUringDetector::Scan() {
  const Clock::time_point start = Clock::now();
  bool seen = false;
  // The thread whose table it is may end meanwhile.
  for (int tries = 0; tries < 3 && !seen; ++tries) {
    descriptors_ = 0;
    const Fd directory = OpenProgramsDescriptors();
    seen = ForEachEntry(directory, [&](const char* name) {
      ++descriptors_;
      std::array<char, 32> target{};
      found_ = readlinkat(directory.get(), name, target.data(), target.size() - 1) > 0 &&
               std::string_view(target.data()) == "anon_inode:[io_uring]";
      return !found_;
    });
  }
  next_ = start + 100 * (Clock::now() - start);
  if (seen && !found_) return;
  found_ = true;
  pager_.RaisePinRisk(seen ? PinRisk::kAsynchronousIo : PinRisk::kUnseenIo);
}

}  // namespace farmem
