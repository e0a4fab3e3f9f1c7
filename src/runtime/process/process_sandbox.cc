// The process's part when it gives up rights, or confines itself with seccomp.
#include <cstdlib>

#include "runtime/process/heap.h"
#include "runtime/process/process.h"

namespace farmem {
namespace {

// A filter outlives exec, and the next program has no safe way to ask about it. The value is a
// letter for each kind of call that is allowed, a colon, and the call that stops paging.
constexpr const char* kFilterVariable = "FARMEM_SECCOMP";

}  // namespace

void Process::Reserve(ReservedHandles::Loss loss) {
  if (IsPaging() || !options_ || !stays_in_ram_.ok() || !confinement_.ok() || !IsOwnProcess())
    return;
  LocalPages();  // It reads /proc and /sys.
  reserved_.Reserve(loss, store_, *stats_);
}

void Process::Confine(const FilterEffect& effect, bool all_threads) {
  if (effect.stops_paging == nullptr && effect.allows_files) return;
  heap::PauseDecay();
  With([effect, all_threads](Process& it) {
    if (!it.options_ || (may_use_files_ && !it.IsOwnProcess())) return;
    it.LocalPages();
    it.NoteFilter(effect);
    const std::string value = std::string(effect.allows_entering ? "e" : "") +
                              (effect.allows_files ? "f" : "") +
                              (effect.allows_writing ? "w" : "") + ":" +
                              (effect.stops_paging != nullptr ? effect.stops_paging : "");
    // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing else reaches the program that is run next.
    setenv(kFilterVariable, value.c_str(), 0);
    // The runtime's own threads are under a filter only if they are asked to be.
    if (IsPaging() && effect.stops_paging != nullptr && (all_threads || !effect.allows_entering))
      it.Stop(it.confinement_);
  });
  heap::ResumeDecay();
}

void Process::NoteInheritedFilter() {
  const char* const value = secure_getenv(kFilterVariable);
  const std::string_view text = value != nullptr ? value : "";
  const size_t colon = text.find(':');
  if (colon == text.npos) return;
  NoteFilter({.stops_paging = colon + 1 < text.size() ? value + colon + 1 : nullptr,
              .allows_entering = text.find('e') < colon,
              .allows_files = text.find('f') < colon,
              .allows_writing = text.find('w') < colon});
}

void Process::NoteFilter(const FilterEffect& effect) {
  if (effect.stops_paging != nullptr && confinement_.ok()) {
    confinement_ = absl::PermissionDeniedError(
        std::string("its seccomp filter forbids ") + effect.stops_paging +
        "; have it allow what farmem's seccomp.json does, and fail other calls without killing");
  }
  if (!effect.allows_entering) gate::NeverBlockSignals();
  if (!effect.allows_files) {
    may_use_files_ = false;
    LimitLogCalls(effect.allows_writing);
  }
}

}  // namespace farmem
