#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "transport/cluster/waiting.h"
#include "transport/store.h"

namespace farmem::cluster {

// Threads can be started only while the cluster is being opened, but a member that needs one may be
// opened at any time. So it borrows one of these.
class SpareThreads {
 public:
  // The main function of each. It returns after Stop.
  void Serve() {
    Lock lock(mutex_);
    for (++idle_, changed_.Notify(); !stopping_;) {
      if (tasks_.empty()) {
        changed_.Wait(lock);
        continue;
      }
      const std::shared_ptr<Task> task = std::move(tasks_.front());
      tasks_.pop_front();
      lock.unlock();
      task->main();
      lock.lock();
      task->over = true;
      ++idle_;
      changed_.Notify();
    }
  }

  void AwaitIdle(size_t count) {
    for (Lock lock(mutex_); idle_ < count;) changed_.Wait(lock);
  }

  // As StoreConfig::StartThread.
  absl::StatusOr<StoreConfig::Join> Start(std::function<void()> main) {
    const Lock lock(mutex_);
    if (idle_ == 0) return absl::UnavailableError("its earlier openings still use every thread");
    --idle_;
    const auto task = tasks_.emplace_back(std::make_shared<Task>(Task{std::move(main)}));
    changed_.Notify();
    return StoreConfig::Join([this, task] {
      for (Lock joining(mutex_); !task->over;) changed_.Wait(joining);
    });
  }

  // Call only after every task has been joined.
  void Stop() {
    const Lock lock(mutex_);
    stopping_ = true;
    changed_.Notify();
  }

 private:
  struct Task {
    std::function<void()> main;
    bool over = false;
  };

  Mutex mutex_;
  ConditionVariable changed_;
  std::deque<std::shared_ptr<Task>> tasks_;
  size_t idle_ = 0;
  bool stopping_ = false;
};

}  // namespace farmem::cluster
