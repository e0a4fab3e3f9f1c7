// Lets clang check who holds the pager's lock. The lock lies in a later layer, and a thread meets
// only one, so this stands for it.
#pragma once

#include <absl/base/thread_annotations.h>

namespace farmem {

struct ABSL_LOCKABLE PagerLock {};
inline constexpr PagerLock pager_lock;

// For code that runs while no other thread can use the state.
inline void AssumeLocked() ABSL_ASSERT_EXCLUSIVE_LOCK(pager_lock) {}

}  // namespace farmem

#define FARMEM_LOCKED ABSL_EXCLUSIVE_LOCKS_REQUIRED(pager_lock)
#define FARMEM_UNLOCKED ABSL_LOCKS_EXCLUDED(pager_lock)
#define FARMEM_GUARDED ABSL_GUARDED_BY(pager_lock)
