#pragma once

#include <atomic>
#include <string>
#include <string_view>

#include "base/generation.h"

namespace farmem {

// A map from strings that forked children keep. Nothing is ever removed and there is no lock, so
// any thread may call, and a fork may come at any moment.
template <typename Value>
class AppendOnlyMap {
 public:
  // The latest value, or null.
  const Value* Find(std::string_view key) const {
    for (const Entry* entry = latest_; entry != nullptr; entry = entry->earlier) {
      if (entry->key == key) return &entry->value;
    }
    return nullptr;
  }

  void Add(std::string_view key, const Value& value) {
    const KeptAcrossFork kept;
    auto* const entry = new Entry{std::string(key), value, latest_};
    while (!latest_.compare_exchange_weak(entry->earlier, entry)) {
    }
  }

 private:
  struct Entry {
    std::string key;
    Value value;
    const Entry* earlier;
  };

  std::atomic<const Entry*> latest_ = nullptr;
};

}  // namespace farmem
