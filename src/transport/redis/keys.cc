#include "transport/redis/keys.h"

#include "base/random.h"

namespace farmem::redis {

absl::StatusOr<SlabName> SlabName::Make() {
  SlabName name;
  FARMEM_RETURN_IF_ERROR(FillRandomly(name.digits.data(), name.digits.size(), "redis://"));
  for (char& digit : name.digits) digit = "0123456789abcdef"[digit & 15];
  name.slot = SlotOf({name.digits.data(), name.digits.size()});
  return name;
}

void WriteGet(Head& head, const SlabName& name, size_t key, size_t first_page, size_t pages) {
  head.Clear();
  head.Command(4).Word("GETRANGE").Word(name.Key(key).view());
  head.Word(OffsetInKey(first_page) - KeyBytes(key)).Word(OffsetInKey(first_page + pages) - 1);
}

void WriteSet(Head& head, Tail& tail, const SlabName& name, size_t key, size_t first_page,
              size_t pages, Duration lease) {
  const auto text = name.Key(key);
  head.Clear();
  head.Command(1).Word("MULTI");
  head.Command(4).Word("SETRANGE").Word(text.view()).Word(OffsetInKey(first_page));
  head.WordOf(pages * kPageSize);
  tail.Clear();
  tail.Add("\r\n").Command(3).Word("PEXPIRE").Word(text.view()).Word(Milliseconds(lease));
  tail.Command(1).Word("EXEC");
}

}  // namespace farmem::redis
