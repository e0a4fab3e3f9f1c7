// Records or plays a process's tape. A forked child does neither.
#pragma once

#include "base/options.h"
#include "prefetch/tape/destination.h"
#include "prefetch/tape/player.h"
#include "prefetch/tape/tracer.h"
#include "prefetch/tape/window.h"
#include "runtime/pager/pager.h"

namespace farmem {

// But for the first two, its methods run on the control thread, without the pager's lock.
class TapeSession {
 public:
  // `run` is the value of kRunVariable, or empty.
  TapeSession(Pager& pager, const Options& options, std::string run, std::string program);
  // For a process that ends without having paged.
  void WarnIfRunMadeNoTape() const;

  // Returns the policy for the fault thread, which may be made from `online`.
  absl::StatusOr<std::unique_ptr<PrefetchPolicy>> Load(std::unique_ptr<PrefetchPolicy> online);

  // Keeps the tracer's buffer from filling up, and asks to be run again in time.
  void Tick();
  // Forgets what has been recorded so far.
  void Rewind();
  // Saves the recording, and gives the process its budget and its prefetcher back.
  void Stop();

 private:
  std::unique_ptr<PrefetchPolicy> StartRecording(std::unique_ptr<PrefetchPolicy> online);
  void Drain();
  void SetWindow(bool recording) FARMEM_LOCKED;
  void WarnIfForeign(uint64_t enough_accesses);

  Pager& pager_;
  std::string record_path_;
  std::string tape_path_;
  std::string run_;
  std::string program_;
  const Allocations& allocations_;

  const TapePlayer* player_ = nullptr;
  bool warned_ = false;

  Tracer* tracer_ = nullptr;
  RecordingWindow window_{0};
  std::unique_ptr<PrefetchPolicy> online_;
  std::optional<Destination> destination_;
  std::optional<TapeWriter> writer_;
  std::vector<TraceEvent> events_;
};

}  // namespace farmem
