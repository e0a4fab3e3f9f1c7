#include "runtime/workers/direct_read.h"

#include <cerrno>

namespace farmem {

int ReadAndWait(Ledger& ledger, const PageEntry* entries, const PageSet& pages, const Io& io) {
  int error = 0;
  std::array<Completion, 64> completions;
  for (size_t left = ledger.tiers().Get(entries, pages, io); left > 0;) {
    const size_t count = io.queue.Reap(completions);
    if (count == 0) io.queue.Wait({}, kForever);
    for (const Completion& it : std::span(completions).first(count))
      error = std::max(error, it.error);
    left -= count;
  }
  return error;
}

int ReadChecked(Ledger& ledger, const Chunk& chunk, const PageSet& pages, PageNo buffer,
                ChunkReader read) {
  PageSet wrong = pages;
  for (uint8_t attempt = 0; !wrong.empty(); ++attempt) {
    if (attempt > kMaxReplicas) return EBADMSG;
    if (const int error = read(chunk.entries(), wrong, attempt); error != 0 && error != EBADMSG)
      return error;
    PageSet(wrong).ForEach([&](size_t i) {
      if (ledger.digester().Of((buffer + i).pointer()) == chunk.entries()[i].digest)
        wrong.Remove(i);
    });
  }
  (pages & chunk.patched()).ForEach([&](size_t i) {
    ledger.unlocked_lines().Apply(chunk.entries()[i].slot, (buffer + i).pointer());
  });
  return 0;
}

const char* FetchErrorText(int error) {
  if (error == EBADMSG) return "it returned other bytes than were stored";
  return error == ESTALE ? "it no longer has this process's pages" : ErrnoText(error);
}

}  // namespace farmem
