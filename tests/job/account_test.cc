#include "job/account.h"

#include <unistd.h>

#include <catch2/catch.hpp>
#include <filesystem>
#include <fstream>
#include <thread>

#include "job/name.h"
#include "job/processes.h"
#include "job/survey.h"
#include "job/thresholds.h"

namespace farmem {
namespace {

const char* NoVariable(const char*) { return nullptr; }
uint64_t NewJob() { return JobName::New(NoVariable, 0).id; }

TEST_CASE("a job's name is inherited only with the same FARMEM_MEMORY") {
  std::string memory = "1G";
  std::string text;
  const Environment environment = [&](const char* name) {
    return std::string_view(name) == kJobVariable ? text.c_str() : memory.c_str();
  };
  CHECK_FALSE(JobName::Inherited(environment).has_value());
  const JobName name = JobName::New(environment, 3);
  text = name.Format();
  CHECK((JobName::Inherited(environment) == name));
  memory = "2G";
  CHECK_FALSE(JobName::Inherited(environment).has_value());
}

TEST_CASE("those who open a job's account at once get the same one") {
  for (int round = 0; round < 20; ++round) {
    const uint64_t job = NewJob();
    std::array<Account*, 4> accounts{};
    {
      std::vector<std::jthread> threads;
      threads.reserve(accounts.size());
      for (Account*& it : accounts)
        threads.emplace_back([&it, job] { it = Account::Open(job).value_or(nullptr); });
    }
    for (Account* const account : accounts) {
      REQUIRE(account != nullptr);
      account->Ring();
    }
    CHECK(accounts[0]->rings() == accounts.size());
    // This job's segment has the same size.
    CHECK(Account::Open(job + kPageSize).value()->rings() == 0);
  }
}

TEST_CASE("a process that enters again has its old place, cleared") {
  Account& account = *Account::MakePrivate();
  Member* const first = account.Enter({1, 7});
  first->grant.set(kGiB);
  CHECK(account.Enter({2, 7}) != first);
  CHECK(account.Enter({1, 7}) == first);
  CHECK(first->grant.get() == 0);
  for (pid_t pid = 2; pid < static_cast<pid_t>(Account::kMostMembers); ++pid)
    account.Enter({3, pid});
  CHECK(account.Enter({4, 1}) == nullptr);
  Account::Remove(*first, {1, 7});
  CHECK(account.Enter({4, 1}) == first);
}

TEST_CASE("a pid that has gone to a later process has ended") {
  CHECK_FALSE(HasEnded(getpid(), TicksSinceBoot() + 1));
  CHECK(HasEnded(getpid(), 0));
  const std::string zombie = "9 (a) b) Z 1 1 1 0 -1 0 0 0 0 0 0 0 0 0 20 0 ";
  CHECK(ParseStat(zombie + "1 0 55 0").value_or(ProcessStat()).ended);
  CHECK_FALSE(ParseStat(zombie + "2 0 55 0").value_or(ProcessStat{.ended = true}).ended);
}

TEST_CASE("a survey follows the cgroup's limit, and takes no page cache for pressure") {
  namespace fs = std::filesystem;
  std::string root = fs::temp_directory_path() / "farmem-test-XXXXXX";
  REQUIRE(mkdtemp(root.data()) != nullptr);
  const auto write = [&](const std::string& path, const auto& contents) {
    fs::create_directories(fs::path(root + path).parent_path());
    std::ofstream(root + path) << contents << '\n';
  };
  write("/proc/meminfo", "MemTotal: 16777216 kB\nMemAvailable: 8388608 kB");
  write("/proc/self/cgroup", "0::/");
  write("/sys/fs/cgroup/memory.current", 400 * kMiB);
  write("/sys/fs/cgroup/memory.stat", "inactive_file " + std::to_string(200 * kMiB));

  Account& account = *Account::MakePrivate();
  const ProcessId self{ProcessId::kUnlisted, 1};
  Member& member = *account.Enter(self);
  member.resident.set(190 * kMiB);
  member.unpaged.set(10 * kMiB);
  member.most.set(kMostJobBytes);
  const auto budget = [&](size_t limit, std::optional<MemorySize> memory = std::nullopt) {
    write("/sys/fs/cgroup/memory.max", limit * kMiB);
    member.reported.set(Clock::now() + std::chrono::seconds(9));
    Survey(account, self, memory, root);
    return account.findings().budget.get() / kMiB;
  };
  CHECK(budget(400) == 300);
  CHECK(member.grant.get() > 190 * kMiB);
  CHECK(budget(220) == 165);
  CHECK(member.grant.get() < 155 * kMiB);
  CHECK(budget(800) == 600);
  CHECK(budget(800, MemorySize{.millionths = 250'000}) == 200);
  fs::remove_all(root);
}

TEST_CASE("more of the budget is kept free while a fork shares pages") {
  const auto granted = [](size_t shared) {
    Account& account = *Account::MakePrivate();
    const ProcessId self{ProcessId::kUnlisted, 1};
    Member& member = *account.Enter(self);
    member.resident.set(250 * kMiB + shared);
    member.shared.set(shared);
    member.most.set(kMostJobBytes);
    member.reported.set(Clock::now() + std::chrono::seconds(9));
    Survey(account, self, MemorySize{.bytes = 256 * kMiB}, "");
    return (member.grant.get() - shared) / kMiB;
  };
  CHECK(granted(0) == 248);
  CHECK(granted(16 * kMiB) == 244);
  CHECK(granted(200 * kMiB) == 232);
}

}  // namespace
}  // namespace farmem
