#pragma once

#include <algorithm>

namespace farmem {

// A saturating score that says whether a guess has been paying off.
template <int kLimit>
class Credit {
 public:
  bool good() const { return score_ > 0; }
  void Add(int amount) { score_ = std::clamp(score_ + amount, -kLimit, kLimit); }

 private:
  int score_ = kLimit / 2;
};

}  // namespace farmem
