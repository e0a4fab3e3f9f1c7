#pragma once

#include <thread>

#include "uffd/mover.h"

namespace farmem {

// A change to registered memory waits until its report is read, so a test that has no fault thread
// needs this one. No fault may happen.
class ReportReader {
 public:
  explicit ReportReader(const Mover& mover)
      : thread_([&mover](const std::stop_token& stop) {
          std::array<Fault, 1> faults;
          while (!stop.stop_requested()) {
            if (mover.userfault().IsReadable(std::chrono::milliseconds(10)))
              FARMEM_CHECK(mover.events().Read(faults) == 0);
          }
        }) {}

 private:
  std::jthread thread_;
};

}  // namespace farmem
