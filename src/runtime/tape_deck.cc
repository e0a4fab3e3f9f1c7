#include "runtime/tape_deck.h"

#include "base/parse.h"

namespace farmem {

TapeDeck::TapeDeck(Pager& pager, const Options& options, std::string run, std::string program)
    : pager_(pager),
      record_path_(options.record_path),
      tape_path_(options.tape_path),
      run_(std::move(run)),
      program_(std::move(program)) {}

void TapeDeck::WarnIfRunMadeNoTape() const {
  if (record_path_.empty() || !StartedRun(run_) || RunHasRecorded(run_, record_path_)) return;
  Log(LogLevel::kWarn,
      "no tape was saved to %s, since no process has outgrown its budget and ended normally; "
      "lower --local",
      Quote(record_path_).c_str());
}

absl::StatusOr<std::unique_ptr<PrefetchPolicy>> TapeDeck::Load(
    std::unique_ptr<PrefetchPolicy> online, size_t local_pages) {
  local_pages_ = local_pages;
  if (!record_path_.empty()) {
    absl::StatusOr<Destination> destination = Destination::Claim(record_path_);
    if (!destination.ok() && !absl::IsAlreadyExists(destination.status()))
      return destination.status();
    if (destination.ok() && !RunHasRecorded(run_, record_path_)) {
      destination_ = *std::move(destination);
      return StartRecording(std::move(online));
    }
  }
  if (tape_path_.empty()) return online;

  absl::StatusOr<Tape> tape = ReadTape(tape_path_);
  if (!tape.ok()) return tape.status();
  auto player = std::make_unique<TapePlayer>(*std::move(tape), *pager_.ledger.allocations,
                                             pager_.ledger, local_pages, std::move(online));
  player_ = player.get();
  return player;
}

std::unique_ptr<PrefetchPolicy> TapeDeck::StartRecording(std::unique_ptr<PrefetchPolicy> online) {
  online_ = std::move(online);
  events_.reserve(Tracer::kMostEvents);
  auto tracer = std::make_unique<Tracer>(*pager_.ledger.allocations);
  tracer_ = tracer.get();
  window_ = RecordingWindow(local_pages_);
  Rewind();
  const Pager::Lock lock(pager_);
  Resize();
  // A page that was kept would be used unseen.
  pager_.ledger.main().aging.SetEviction(Eviction::kFifo);
  return tracer;
}

void TapeDeck::Rewind() {
  if (tracer_ == nullptr) return;
  if (writer_) Drain();
  const int draft = destination_->descriptor();
  FARMEM_CHECK(ftruncate(draft, 0) == 0 && lseek(draft, 0, SEEK_SET) == 0);
  writer_.emplace(draft, program_, window_.pages());
}

void TapeDeck::Tick() {
  // Streams make few accesses, and a tape of the right program explains one of the first.
  if (player_ != nullptr && !warned_) WarnIfForeign(4096);
  if (tracer_ != nullptr) Drain();
}

void TapeDeck::Drain() {
  if (const Pager::Lock lock(pager_); !tracer_->TakeEvents(events_)) writer_->NoteGap();
  for (const TraceEvent& event : events_) writer_->Add(event);
  events_.clear();
  const Pager::Lock lock(pager_);
  const Aging& aging = pager_.ledger.main().aging;
  if (!window_.Update(
          {aging.arrivals(), aging.returns(), pager_.counters.demand_faults, aging.late_returns()}))
    return;
  Resize();
  writer_->SetWindow(window_.pages());
}

void TapeDeck::Resize() {
  pager_.SetLocalPages(window_.pages());
  pager_.keeps_chunks_whole = window_.may_grow_for_chunks();
}

void TapeDeck::WarnIfForeign(uint64_t enough_accesses) {
  {
    // Another program's tape fits now and then, if it has allocations of the same sizes.
    const Pager::Lock lock(pager_);
    const uint64_t by_chance = player_->program() == program_ ? 0 : player_->unexplained();
    if (player_->explained() > by_chance || player_->unexplained() < enough_accesses) return;
  }
  warned_ = true;
  Log(LogLevel::kWarn,
      "the tape %s does not match this run, which goes on without it; record it again with this "
      "program and these sizes",
      Quote(tape_path_).c_str());
}

void TapeDeck::Stop() {
  if (player_ != nullptr && !warned_) WarnIfForeign(16);
  if (tracer_ == nullptr) return;
  Drain();
  {
    const Pager::Lock lock(pager_);
    pager_.policy = online_.get();
    pager_.SetLocalPages(local_pages_);
    pager_.keeps_chunks_whole = false;
    pager_.ledger.main().aging.SetEviction(Eviction::kHot);
    pager_.NoteProgress();
  }
  tracer_ = nullptr;

  absl::Status status = writer_->Finish();
  if (status.ok()) status = destination_->Save();
  if (!status.ok()) {
    Log(LogLevel::kError, "cannot save the tape %s: %s; make room, and record it again",
        Quote(record_path_).c_str(), std::string(status.message()).c_str());
  } else if (writer_->cut_short()) {
    Log(LogLevel::kWarn, "the tape %s covers only part of the run, which reached one of its limits",
        Quote(record_path_).c_str());
  }
  writer_.reset();
  destination_.reset();
}

}  // namespace farmem
