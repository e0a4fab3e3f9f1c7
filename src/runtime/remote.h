// Reaches the bytes of far pages without bringing the pages in: through small lines, gathers, and
// functions that run in the store.
//
// Only a page whose current bytes are in the store, and stay there meanwhile, is used this way. The
// calls to the store are errands, so no slot is written or given up during one. The caller does the
// rest with plain loads and stores. One thread at a time calls these, with memory that is not far.
#pragma once

#include <map>

#include "runtime/crew.h"
#include "runtime/pager.h"

namespace farmem {

// `count` fields of the program's memory, `stride` bytes apart.
struct Column {
  uintptr_t first;
  size_t stride;
  size_t count;

  void Skip(size_t fields) {
    first += fields * stride;
    count -= fields;
  }
};

class Remote {
 public:
  // The next fields: either all done in the store, or all left to the caller.
  struct Run {
    size_t count;
    bool done;
    bool far = false;  // Left to the caller by choice.
  };

  Remote(Pager& pager, Crew& crew) : pager_(pager), ledger_(pager.ledger), crew_(crew) {}

  // True until the store has said that it cannot gather or compute.
  bool store_can() const { return store_can_; }

  // The workers are about to end, and no page is far any more.
  void Disconnect() { store_can_ = false; }

  // These three take bytes of one page, and return false if the caller must touch the page instead.

  // For any thread, with any memory. May have written to `to` even if it fails.
  static bool ReadCached(const Ledger& ledger, uintptr_t address, size_t bytes, std::byte* to);
  bool FetchLines(uintptr_t address, size_t bytes);
  bool Patch(uintptr_t address, size_t bytes, const std::byte* from);

  // Deals with some leading fields of the columns, and lists them in `runs`. Those that are done
  // are packed into `output`, which has room for all, or for kMaxOutputBytes.
  void Gather(std::span<const Column> columns, size_t field_bytes, std::vector<Run>& runs,
              std::byte* output);

  // The same for one run. Adds to `output_bytes` if it is done.
  Run Fold(const farmem_function& function, Column column, std::byte* state, std::byte* output,
           size_t& output_bytes);
  // How long the caller took over a `far` run of Fold.
  void NoteNearTime(const farmem_function& function, Column column, Duration time);

 private:
  // What a function costs for each page that it touches. Zero until it is known.
  struct Speeds {
    Duration far{};
    Duration near{};
    uint32_t choices = 0;
    uint32_t far_losses = 0;  // In a row.
    bool unknown = false;     // To the store.
  };
  struct Lead {
    size_t count;
    std::optional<Stripe> stripe;
  };

  // The first five need the lock.
  PageSet InStore(const Chunk& chunk) const;
  Lead LeadOf(Column column, size_t field_bytes) const;
  bool Allows(PageNo page, int protection) const;
  bool ReserveLines();
  bool EvictIslands(PageRange range);

  Speeds& SpeedsOf(const farmem_function& function);
  bool ChoosesFar(Speeds& speeds, Duration page_time) const;
  bool Succeeded(const absl::Status& status, size_t bytes);

  Pager& pager_;
  Ledger& ledger_;
  Crew& crew_;
  bool store_can_ = true;
  std::vector<Stripe> stripes_;
  std::map<std::string, Speeds, std::less<>> speeds_;
};

}  // namespace farmem
