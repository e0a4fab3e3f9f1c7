// The kernel reads and writes far memory on the program's behalf.

#include <arpa/inet.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/futex.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <ucontext.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

SCENARIO(file_calls) {
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  const int fd = OpenTemporary();
  WriteAll(fd, source);
  const std::array<iovec, 2> halves = {
      {{target.data, kHeap / 2 + 1}, {target.data + kHeap / 2 + 1, kHeap / 2 - 1}}};
  CHECK(preadv(fd, halves.data(), halves.size(), 0) == kHeap);
  target.Expect(1);
}

SCENARIO(socket_calls) {
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  std::array<int, 2> ends;
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
  std::thread sender([&] { WriteAll(ends[0], source); });
  ReadAll(ends[1], target);
  sender.join();
  target.Expect(1);
}

long Futex(std::atomic<int>* word, int operation, int value) {
  return syscall(SYS_futex, word, operation, value, nullptr, nullptr, 0);
}

// The word leaves RAM between the wait and the wake, so it comes back in another frame.
SCENARIO(futex) {
  for (const int scope : {FUTEX_PRIVATE_FLAG, 0}) {
    const Region page = Map(kPage);
    auto* word = reinterpret_cast<std::atomic<int>*>(page.data);
    *word = 7;
    PushOut(page);
    CHECK(Futex(word, FUTEX_WAIT | scope, 0) == -1 && errno == EAGAIN);
    std::thread waiter([&] {
      while (*word == 7) Futex(word, FUTEX_WAIT | scope, 7);
    });
    usleep(50'000);
    PushOut(page);
    *word = 8;
    CHECK(Futex(word, FUTEX_WAKE | scope, 1) >= 0);
    waiter.join();
  }
}

constexpr int kTurns = 3;
ucontext_t scheduler;
std::vector<ucontext_t> coroutines;

void Coroutine(int index) {
  std::array<uint64_t, 6000> locals;
  const Region frame(locals.data(), sizeof(locals), static_cast<size_t>(index) * kMiB);
  for (uint64_t turn = 1; turn < kTurns; ++turn) {
    frame.Fill(turn);
    CHECK(swapcontext(&coroutines[static_cast<size_t>(index)], &scheduler) == 0);
    frame.Expect(turn);
    free(malloc(kMiB));  // The allocator, and then the runtime, run on this stack.
    Map(kPage).Unmap();
  }
}

SCENARIO(coroutines) {
  constexpr size_t kStack = 64 * size_t{1024};
  coroutines.resize(kHeap / kStack);
  for (size_t i = 0; i < coroutines.size(); ++i) {
    CHECK(getcontext(&coroutines[i]) == 0);
    coroutines[i].uc_stack = {
        i % 2 == 0 ? malloc(kStack) : Map(kStack, kReadWrite, kAnonymous | MAP_STACK).data, 0,
        kStack};
    coroutines[i].uc_link = &scheduler;
    makecontext(&coroutines[i], reinterpret_cast<void (*)()>(Coroutine), 1, static_cast<int>(i));
  }
  for (int turn = 0; turn < kTurns; ++turn) {
    for (ucontext_t& coroutine : coroutines) CHECK(swapcontext(&scheduler, &coroutine) == 0);
    PushOut(Region(coroutines[0].uc_stack.ss_sp, kStack), kStack / 2);
  }
}

SCENARIO(direct_io) {
  constexpr size_t kStep = 8 * kMiB;
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  const int fd = OpenTemporary(O_DIRECT);
  {
    const Pressure pressure;
    for (size_t at = 0; at < kHeap; at += kStep) WriteAll(fd, source.Part(at, kStep));
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    for (size_t at = 0; at < kHeap; at += kStep) ReadAll(fd, target.Part(at, kStep));
  }
  target.Expect(1);
}

void Complete(io_uring* ring, unsigned count, size_t bytes) {
  CHECK(io_uring_submit(ring) == static_cast<int>(count));
  for (unsigned i = 0; i < count; ++i) {
    io_uring_cqe* done = nullptr;
    CHECK(io_uring_wait_cqe(ring, &done) == 0 && done->res == static_cast<int>(bytes));
    io_uring_cqe_seen(ring, done);
  }
}

SCENARIO(has_io_uring) {
  io_uring ring;
  CHECK(io_uring_queue_init(1, &ring, 0) == 0);
}

void ReadThroughRing(const Region& source, const Region& target) {
  constexpr unsigned kDepth = 8;
  const int fd = OpenTemporary(O_DIRECT);
  WriteAll(fd, source);
  io_uring ring;
  CHECK(io_uring_queue_init(kDepth, &ring, 0) == 0);

  // A registered buffer stays pinned, so the kernel writes to the frames it had at this moment.
  const Region fixed = source.Part(0, 2 * kMiB);
  fixed.Fill(3);
  const iovec registration = {fixed.data, fixed.size};
  CHECK(io_uring_register_buffers(&ring, &registration, 1) == 0);
  {
    const Pressure pressure;
    for (size_t at = 0; at < kHeap;) {
      for (unsigned i = 0; i < kDepth; ++i, at += kMiB) {
        io_uring_prep_read(io_uring_get_sqe(&ring), fd, target.data + at, kMiB, at);
      }
      Complete(&ring, kDepth, kMiB);
    }
  }
  target.Expect(1);
  io_uring_prep_read_fixed(io_uring_get_sqe(&ring), fd, fixed.data, 2 * kMiB, 0, 0);
  Complete(&ring, 1, fixed.size);
  fixed.Expect(1);
  io_uring_queue_exit(&ring);
}

SCENARIO(io_uring) {
  const Region source = MapFar(1);
  ReadThroughRing(source, MapFar(2));
}

// /proc/self/fd is empty once the main thread has ended.
SCENARIO(io_uring_after_main_thread) {
  const Region source = MapFar(1);
  std::thread([source, target = MapFar(2), first = pthread_self()] {
    CHECK(pthread_join(first, nullptr) == 0);
    ReadThroughRing(source, target);
    Say("read");
  }).detach();
  pthread_exit(nullptr);
}

SCENARIO(io_uring_without_proc) {
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  CHECK(chroot(".") == 0);
  ReadThroughRing(source, target);
}

// The kernel holds `lent` while the rest of the heap cycles through every frame.
void ExpectLentPages(const Region& heap, const Region& lent, int reader) {
  for (int pass = 0; pass < 2; ++pass) heap.From(8 * kMiB).Expect(1);
  const Region received = lent.MovedTo(Map(lent.size).data);
  ReadAll(reader, received);
  received.Expect(1);
  lent.Expect(1);
}

SCENARIO(vmsplice) {
  const Region heap = MapFar(1);
  const Region lent = heap.Part(4 * kMiB, kMiB);
  heap.Part(0, 6 * kMiB).Expect(1);
  std::array<int, 2> ends;
  CHECK(pipe(ends.data()) == 0 && fcntl(ends[1], F_SETPIPE_SZ, kMiB) >= 0);
  const iovec pages = {lent.data, lent.size};
  CHECK(vmsplice(ends[1], &pages, 1, 0) == kMiB);
  ExpectLentPages(heap, lent, ends[0]);
}

// Loopback copies what it delivers, so a small window keeps most of the pages queued.
SCENARIO(zerocopy) {
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int sender = socket(AF_INET, SOCK_STREAM, 0);
  const int window = 16 * 1024;
  const int queue = 1024 * 1024;
  const int on = 1;
  CHECK(setsockopt(listener, SOL_SOCKET, SO_RCVBUF, &window, sizeof(window)) == 0);
  CHECK(setsockopt(sender, SOL_SOCKET, SO_SNDBUF, &queue, sizeof(queue)) == 0);
  CHECK(setsockopt(sender, SOL_SOCKET, SO_ZEROCOPY, &on, sizeof(on)) == 0);
  sockaddr_in loopback{};
  loopback.sin_family = AF_INET;
  loopback.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  auto* address = reinterpret_cast<sockaddr*>(&loopback);
  socklen_t length = sizeof(loopback);
  CHECK(bind(listener, address, length) == 0 && listen(listener, 1) == 0);
  CHECK(getsockname(listener, address, &length) == 0 && connect(sender, address, length) == 0);
  const int receiver = accept(listener, nullptr, nullptr);

  const Region heap = MapFar(1);
  heap.Part(0, 6 * kMiB).Expect(1);
  const ssize_t sent = send(sender, heap.data + 4 * kMiB, kMiB, MSG_ZEROCOPY | MSG_DONTWAIT);
  CHECK(sent > 4 * window);
  ExpectLentPages(heap, heap.Part(4 * kMiB, static_cast<size_t>(sent)), receiver);
}

}  // namespace
}  // namespace scenario
