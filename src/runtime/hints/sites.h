// The program's large blocks by where they were allocated: it puts them in a plan's sections, and
// profiles them for `farmem tune`. A plan's section is open while it has a block.
//
// One thread at a time calls these, without the pager's lock.
#pragma once

#include "prefetch/plan/profile.h"
#include "runtime/pager/pager.h"

namespace farmem {

struct CallSite {
  std::string name;
  std::vector<std::string> modules;  // The paths of those that it names.
};

class Sites {
 public:
  // Smaller blocks have too few whole chunks to be worth a section.
  static constexpr size_t kSmallest = 2 * kChunkSize;

  explicit Sites(Plan plan) : plan_(std::move(plan)), open_(plan_.sections.size()) {}

  // Until this is called, blocks are only noted. A forked child calls it again.
  void StartPaging(Pager& pager);

  void Add(PageRange block, const CallSite& site);
  // Forgets the blocks that start in the range.
  void Remove(PageRange range);

  // What a loop from `farmem cc` tells the profile.
  void NotePattern(PageNo page, Pattern pattern);
  void NoteCost(const std::string& function, Duration time) { functions_[function] += time; }

  // The plan's settings for a section that the program makes, if it has any.
  const SectionSpec* Override(const std::string& name) const;
  // Whether the plan names sites, and the run has met none of them.
  bool IsForeign() const;
  Profile Report() const;

 private:
  struct Site {
    std::string name;
    std::optional<size_t> entry;  // Of the plan.
    size_t live_bytes = 0;
    size_t peak_bytes = 0;
    Lifetime lifetime;
    Pattern pattern = Pattern::kUnknown;
  };
  struct Block {
    PageRange range;
    size_t site;
  };
  struct Open {
    SectionId id = SectionId::kDefault;
    size_t blocks = 0;
  };

  void Place(const Block& block);

  Plan plan_;
  std::vector<Open> open_;   // By the plan's entry.
  std::vector<Site> sites_;  // By SiteId, less one.
  std::map<PageNo, Block> blocks_;
  std::set<std::string> modules_;
  std::map<std::string, Duration> functions_;
  int64_t clock_ = 0;
  Pager* pager_ = nullptr;
};

}  // namespace farmem
