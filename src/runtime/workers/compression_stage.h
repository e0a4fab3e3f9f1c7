// The part of an eviction that puts pages in the compressed tier. It runs on the reclaimer's
// thread.
#pragma once

#include "runtime/pager/pager.h"

namespace farmem {

class CompressionStage {
 public:
  // What to do with one eviction's pages.
  struct Job {
    CompressionPolicy::Plan plan;
    CompressionHistory history{};
    PageSet pages;   // Those that may be compressed.
    PageSet single;  // Those that came for a miss of their own.

    // The pages that are expected to shrink enough.
    PageSet Likely() const;
  };

  explicit CompressionStage(Pager& pager) : pager_(pager), ledger_(pager.ledger()) {}

  // For resident pages that are about to be claimed.
  Job Plan(Chunk& chunk, const PageSet& pages) FARMEM_LOCKED;
  // For Leaving pages that lie in the frame. Returns those that are now in the tier.
  PageSet Run(Job& job, Chunk& chunk, const PageSet& pages, PageNo frame) FARMEM_UNLOCKED;
  // Gives memory that the tier does not need back to the kernel. Returns whether there was any.
  bool DropSpares() FARMEM_UNLOCKED;

 private:
  bool ReservePool() FARMEM_UNLOCKED;
  // Tells the policy how far each codec shrinks one of the pages.
  void Sample(const PageSet& pages, PageNo frame) FARMEM_UNLOCKED;

  Pager& pager_;
  Ledger& ledger_;
  size_t next_sample_ = 0;
  Compressor compressor_;
};

}  // namespace farmem
