// The calls of farmem.h that work below a page, or in the store. The program's own memory, its
// stack included, is touched only outside the gate, so what crosses it is copied to the near heap.
#include <cerrno>
#include <cstring>

#include "runtime/process/api.h"
#include "transport/functions.h"

namespace farmem {
namespace {

using Bytes = std::unique_ptr<std::byte[]>;  // NOLINT(modernize-avoid-c-arrays)

Bytes NearBytes(size_t count) { return Bytes(new std::byte[count]); }

const std::byte* At(uintptr_t address) { return reinterpret_cast<const std::byte*>(address); }

int CheckFields(const void* first, size_t bytes, size_t stride, size_t count) {
  size_t span = 0;
  if (count == 0 || bytes == 0) return 0;
  if (first != nullptr && !__builtin_mul_overflow(count - 1, stride, &span) &&
      !__builtin_add_overflow(span, bytes, &span) && !Wraps(first, span)) {
    return 0;
  }
  return Refuse(EINVAL, "a range is NULL or runs past the end of memory; check its sizes");
}

// Visits the part of the bytes in each page.
template <typename Visit>
void ForEachPagePart(const void* p, size_t bytes, Visit visit) {
  for (size_t done = 0; done < bytes;) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(p) + done;
    const size_t part = std::min(bytes - done, kPageSize - address % kPageSize);
    visit(address, part, done);
    done += part;
  }
}

// Beyond this, a page is worth having whole.
bool IsSmallAndFar(uintptr_t address, size_t bytes) {
  return bytes <= kPageSize / 2 && Process::IsPaging() && SeemsFar(PageNo(address / kPageSize));
}

// Copies fields with plain loads, and asks for the pages of those that come later.
std::byte* LoadFields(Column column, size_t bytes, std::byte* to) {
  constexpr size_t kAhead = 64;
  for (size_t i = 0; i < column.count; ++i, to += bytes) {
    if (column.stride > kPageSize && i + kAhead < column.count) {
      farmem_prefetch(At(column.first + (i + kAhead) * column.stride), bytes);
    }
    std::memcpy(to, At(column.first + i * column.stride), bytes);
  }
  return to;
}

// Uses up the columns, which are in the near heap.
std::byte* GatherColumns(std::span<Column> columns, size_t bytes, std::byte* to) {
  size_t total = 0;
  for (const Column& column : columns) total += column.count;
  // Dense fields come quicker as whole pages.
  if (!Process::IsPaging() || bytes > kPageSize / 2 ||
      (columns.size() == 1 && total > 1 && columns[0].stride < 2 * bytes)) {
    for (const Column& column : columns) to = LoadFields(column, bytes, to);
    return to;
  }
  const Bytes packed = NearBytes(std::min(total * bytes, kMaxOutputBytes));
  const auto runs = std::make_unique<std::vector<Remote::Run>>();
  while (!columns.empty()) {
    runs->clear();
    Process::Offload(
        [columns, bytes, list = runs.get(), output = packed.get()](Remote& remote, Store& store) {
          return remote.Gather(store, columns, bytes, *list, output), true;
        });
    // The store cannot gather, or paging has ended.
    if (runs->empty()) {
      for (const Column& column : columns) runs->push_back({column.count, false});
    }
    const std::byte* next = packed.get();
    for (size_t i = 0; i < runs->size(); ++i) {
      const Remote::Run& run = (*runs)[i];
      Column& column = columns.front();
      if (run.done) {
        to = std::copy_n(std::exchange(next, next + run.count * bytes), run.count * bytes, to);
      } else {
        constexpr size_t kAhead = 64;
        if (i + kAhead < runs->size() && kAhead < columns.size() && !(*runs)[i + kAhead].done) {
          farmem_prefetch(At(columns[kAhead].first), bytes);
        }
        to = LoadFields({column.first, column.stride, run.count}, bytes, to);
      }
      column.Skip(run.count);
      if (column.count == 0) columns = columns.subspan(1);
    }
  }
  return to;
}

struct Job {
  farmem_function function;
  std::string name;
  Bytes state;
  Bytes output;
  size_t output_bytes = 0;
  std::optional<Remote::Run> run;
};

// Returns the bytes of output.
size_t RunFunction(const farmem_function& function, Column column, void* state, std::byte* output) {
  if (column.count == 0) return 0;
  if (!Process::IsPaging())
    return function.fold(state, At(column.first), column.stride, column.count, output);
  const size_t most_output = std::min(column.count, kMaxOutputBytes) * function.output_bytes;
  const auto job = std::make_unique<Job>();
  job->function = function;
  job->name = function.name;
  job->state = NearBytes(function.state_bytes);
  job->output = NearBytes(std::min(most_output, kMaxOutputBytes));
  job->function.name = job->name.c_str();
  std::copy_n(static_cast<std::byte*>(state), function.state_bytes, job->state.get());
  size_t written = 0;
  while (column.count > 0) {
    job->output_bytes = 0;
    const bool ran = Process::Offload(
        [column, it = job.get(), retry = false](Remote& remote, Store& store) mutable {
          it->run = remote.Fold(store, std::exchange(retry, true), it->function, column,
                                it->state.get(), it->output.get(), it->output_bytes);
          return it->run.has_value();
        });
    const Remote::Run run = ran ? *job->run : Remote::Run{column.count, false};
    if (run.done) {
      std::copy_n(job->output.get(), job->output_bytes, output + written);
      written += job->output_bytes;
    } else {
      const Clock::time_point start = Clock::now();
      written += function.fold(job->state.get(), At(column.first), column.stride, run.count,
                               output + written);
      if (run.far) {
        Process::Offload([it = job.get(), part = Column{column.first, column.stride, run.count},
                          time = Clock::now() - start](Remote& remote, Store&) {
          return remote.NoteNearTime(it->function, part, time), true;
        });
      }
    }
    column.Skip(run.count);
  }
  std::copy_n(job->state.get(), function.state_bytes, static_cast<std::byte*>(state));
  return written;
}

int RunShipped(const farmem_column* column, Reduction reduction, ReductionState& state,
               void* output) {
  if (column == nullptr || column->type < FARMEM_INT32 || column->type > FARMEM_DOUBLE) {
    return Refuse(EINVAL, "a column needs one of the types from FARMEM_INT32 to FARMEM_DOUBLE");
  }
  size_t output_bytes = 0;
  return farmem_offload(&ShippedFunction(reduction, static_cast<NumberType>(column->type)),
                        column->first, column->stride, column->count, &state, output,
                        &output_bytes);
}

}  // namespace
}  // namespace farmem

using farmem::CheckFields;
using farmem::Column;
using farmem::Process;
using farmem::Refuse;
using farmem::Remote;

int farmem_read(void* to, const void* far_from, size_t bytes) {
  if (const int error = CheckFields(to, bytes, 0, 1) | CheckFields(far_from, bytes, 0, 1))
    return error;
  farmem::ForEachPagePart(far_from, bytes, [&](uintptr_t address, size_t part, size_t done) {
    std::byte* const target = static_cast<std::byte*>(to) + done;
    const auto cached = [&] {
      const farmem::Pager& pager = Process::UnguardedPager();
      const farmem::Mover* const mover = pager.mover();
      return mover != nullptr && !mover->events().may_hide_change() &&
             Remote::ReadCached(pager.ledger(), address, part, target);
    };
    const auto fetch = [address, part](Remote& remote, farmem::Store& store) {
      return remote.FetchLines(store, address, part), true;
    };
    if (farmem::IsSmallAndFar(address, part) && (cached() || (Process::Offload(fetch) && cached())))
      return;
    std::memcpy(target, farmem::At(address), part);
  });
  return 0;
}

int farmem_write(void* far_to, const void* from, size_t bytes) {
  if (const int error = CheckFields(far_to, bytes, 0, 1) | CheckFields(from, bytes, 0, 1))
    return error;
  farmem::ForEachPagePart(far_to, bytes, [&](uintptr_t address, size_t part, size_t done) {
    const std::byte* const source = static_cast<const std::byte*>(from) + done;
    if (farmem::IsSmallAndFar(address, part)) {
      const farmem::Bytes copy = farmem::NearBytes(part);
      std::memcpy(copy.get(), source, part);
      if (Process::With([address, part, near = copy.get()](Process& it) {
            return it.remote().Patch(address, part, near);
          }))
        return;
    }
    std::memcpy(reinterpret_cast<void*>(address), source, part);
  });
  return 0;
}

int farmem_gather(void* to, const void* first, size_t bytes, size_t stride, size_t count) {
  if (const int error =
          CheckFields(to, bytes, bytes, count) | CheckFields(first, bytes, stride, count))
    return error;
  if (bytes == 0 || count == 0) return 0;
  std::vector<Column> columns{{reinterpret_cast<uintptr_t>(first), stride, count}};
  farmem::GatherColumns(columns, bytes, static_cast<std::byte*>(to));
  return 0;
}

int farmem_gather_each(void* to, const void* const* pointers, size_t bytes, size_t count) {
  if (const int error = CheckFields(to, bytes, bytes, count) |
                        CheckFields(pointers, sizeof *pointers, sizeof *pointers, count))
    return error;
  for (size_t i = 0; i < count; ++i) {
    if (const int error = CheckFields(pointers[i], bytes, 0, 1)) return error;
  }
  std::vector<Column> columns;
  auto* next = static_cast<std::byte*>(to);
  for (size_t i = 0; i < count && bytes > 0;) {
    for (columns.clear(); i < count && columns.size() < farmem::kMaxStripes; ++i) {
      columns.push_back({reinterpret_cast<uintptr_t>(pointers[i]), 0, 1});
    }
    next = farmem::GatherColumns(columns, bytes, next);
  }
  return 0;
}

int farmem_offload(const farmem_function* function, const void* first, size_t stride, size_t count,
                   void* state, void* output, size_t* output_bytes) {
  if (function == nullptr) return Refuse(EINVAL, "the function is NULL; pass a farmem_function");
  if (const absl::Status checked = farmem::CheckFunction(*function); !checked.ok())
    return Refuse(EINVAL, std::string(checked.message()));
  if (const int error =
          CheckFields(first, function->field_bytes, stride, count) |
          CheckFields(state, function->state_bytes, 0, 1) |
          CheckFields(output, function->output_bytes, function->output_bytes, count)) {
    return error;
  }
  const size_t written =
      farmem::RunFunction(*function, {reinterpret_cast<uintptr_t>(first), stride, count}, state,
                          static_cast<std::byte*>(output));
  if (output_bytes != nullptr) *output_bytes = written;
  return 0;
}

int farmem_reduce(const farmem_column* column, int reduction, farmem_number* value) {
  if (value == nullptr || reduction < FARMEM_SUM || reduction > FARMEM_MAX) {
    return Refuse(EINVAL, "a reduction needs a value, and FARMEM_SUM, FARMEM_MIN or FARMEM_MAX");
  }
  farmem::ReductionState state{value->u, 0, 0, 0, 0};
  const int error =
      farmem::RunShipped(column, static_cast<farmem::Reduction>(reduction), state, nullptr);
  value->u = state.value;
  return error;
}

int farmem_filter(const farmem_column* column, farmem_number low, farmem_number high,
                  uint64_t* indices, size_t* matches) {
  if (matches == nullptr) return Refuse(EINVAL, "the count of matches is NULL; pass a size_t");
  farmem::ReductionState state{0, low.u, high.u, 0, 0};
  const int error = farmem::RunShipped(
      column, indices == nullptr ? farmem::Reduction::kCount : farmem::Reduction::kFilter, state,
      indices);
  if (error == 0) *matches = state.matches;
  return error;
}
