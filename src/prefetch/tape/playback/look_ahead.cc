#include "prefetch/tape/playback/look_ahead.h"

namespace farmem::playback {
namespace {

// Adds up the requests between a thread and the entry being scanned.
struct Outstanding {
  void Add(const Cursor::Request& request) {
    cost += request.cost;
    cost_since_key = (request.pages.marker ? 0 : cost_since_key) + request.cost;
    has_key |= request.pages.marker.has_value();
  }

  size_t cost_since_key;
  size_t cost = 0;
  bool has_key = false;
};

// Null if no request covers the piece.
const Cursor::Request* FindRequest(const Cursor& cursor, const Prefetch& piece) {
  for (const Cursor::Request& it : cursor.requests()) {
    if (it.pages.count >= piece.count &&
        it.pages.first.chunk_start() == piece.first.chunk_start() &&
        it.pages.Contains(piece.first) && it.pages.Contains(piece.page(piece.count - 1)))
      return &it;
  }
  return nullptr;
}

}  // namespace

void LookAhead::UpdateLength(const Cursor& cursor, size_t threads) {
  // A program that widened the window works in blocks, and needs the next one all at once.
  const Tape& tape = resolver_.tape();
  const size_t window = tape.WindowAt(cursor.entries()[cursor.at()]);
  const size_t spare =
      window > tape.window_pages ? local_pages_ - std::min(window, local_pages_) : 0;
  const size_t room =
      std::max(local_pages_ * kLookAheadPercent, spare * kSpareLookAheadPercent) / 100;
  length_ = std::clamp(std::min(room / threads, length_ + kLookAheadRegrowth), kChunkPages,
                       kLongestLookAhead);
}

void LookAhead::Extend(Cursor& cursor, size_t threads, PageNo current, PrefetchList& out) {
  UpdateLength(cursor, threads);
  // With no key outstanding, the first request that can be one becomes one.
  Outstanding ahead{.cost_since_key = length_};
  for (const Cursor::Request& request : cursor.requests()) {
    if (request.entry < cursor.scanned()) ahead.Add(request);
  }

  const auto end = std::min<size_t>({cursor.entries().size(), cursor.scanned() + kLongestScan,
                                     resolver_.NextGap(cursor.track(), cursor.at())});
  for (; cursor.scanned() < end; cursor.MarkScanned()) {
    if (cursor.requests().size() + Resolver::kMostPieces > kMostRequests) break;
    const uint32_t index = cursor.scanned();
    // What lies beyond the horizon would take up room for too long, so one key is enough.
    const bool distant = index - cursor.at() > kHorizon;
    if (ahead.has_key && (ahead.cost >= length_ || distant)) break;
    if (ahead.cost >= kLengthsWithoutKey * length_) break;
    const Tape::Entry& entry = cursor.entries()[index];
    const Resolver::Pieces pieces = resolver_.Resolve(entry);
    // The scan can wait at an allocation that is yet to be made, since its first touch is seen.
    if (pieces.empty() && index > cursor.at() && resolver_.IsFirstUse(cursor.track(), index)) break;
    for (Prefetch piece : pieces) {
      if (const Cursor::Request* const earlier = FindRequest(cursor, piece)) {
        if (earlier->entry == index) ahead.Add(*earlier);
        continue;
      }
      const size_t missing = resolver_.CountMissing(piece);
      if (missing == 0) continue;
      if (piece.Contains(current)) {
        if (piece.stride != 1) out.Add(piece);
        continue;
      }
      const size_t cost = entry.dense() ? kChunkPages
                                        : std::clamp(missing * kSinglePageCost,
                                                     length_ / kRequestsInLength, kChunkPages);
      // A piece can be a key only if none of its pages is mapped.
      if (missing == piece.count && (ahead.cost_since_key >= length_ / kBatchesAhead || distant))
        piece.marker = piece.first;
      out.Add(piece);
      const Cursor::Request request{index, static_cast<uint32_t>(cost), piece};
      cursor.AddRequest(request);
      ahead.Add(request);
    }
  }
}

}  // namespace farmem::playback
