#include "support/memserver.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <filesystem>
#include <stdexcept>
#include <string_view>

#include "base/fd.h"

namespace farmem::testing {
namespace {

// The URL of the next "listening on" line, or nothing.
std::string ReadUrl(int output) {
  constexpr std::string_view kPrefix = "listening on ";
  std::string line;
  for (char c = 0; TEMP_FAILURE_RETRY(read(output, &c, 1)) == 1 && c != '\n';) line += c;
  return line.starts_with(kPrefix) ? line.substr(kPrefix.size()) : "";
}

}  // namespace

Memserver::Memserver(const std::vector<std::string>& arguments)
    : directory_(std::filesystem::temp_directory_path() / "memserver-XXXXXX") {
  std::array<int, 2> ends{};
  if (mkdtemp(directory_.data()) == nullptr || pipe2(ends.data(), O_CLOEXEC) != 0) {
    throw std::runtime_error("cannot make a directory and a pipe for memserver");
  }
  const Fd output(ends[0]);
  Fd input(ends[1]);
  std::vector<std::string> words = {std::string(FARMEM_BIN_DIR) + "/memserver", "--listen",
                                    "tcp://127.0.0.1:0", "--listen", "shm:" + directory_ + "/shm"};
  words.insert(words.end(), arguments.begin(), arguments.end());
  std::vector<char*> argv(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) argv[i] = words[i].data();

  // Servers end by SIGKILL, so a race that did not stop one would go unnoticed.
  // NOLINTNEXTLINE(concurrency-mt-unsafe): no other thread of a test uses the environment.
  setenv("TSAN_OPTIONS", "halt_on_error=1", 0);
  pid_ = fork();
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dup2(input.get(), STDOUT_FILENO);
    execv(argv[0], argv.data());
    _exit(127);
  }
  input.Reset();
  for (const std::string& word : words) {
    if (word == "--listen") urls_.push_back(ReadUrl(output.get()));
  }
  if (urls_.back().empty()) {
    CleanUp();
    throw std::runtime_error(words[0] + " did not start");
  }
}

Memserver::~Memserver() { CleanUp(); }

void Memserver::Signal(int signal) const {
  if (pid_ > 0) kill(pid_, signal);
}

void Memserver::Kill() {
  Signal(SIGKILL);
  Wait();
}

int Memserver::Terminate() {
  Signal(SIGTERM);
  Signal(SIGINT);  // A second SIGTERM might be merged with the first.
  return Wait();
}

void Memserver::Stop() {
  if (pid_ > 0 && kill(pid_, SIGSTOP) == 0) TEMP_FAILURE_RETRY(waitpid(pid_, nullptr, WUNTRACED));
}

void Memserver::Continue() { Signal(SIGCONT); }

int Memserver::Wait() {
  int status = -1;
  if (pid_ > 0) TEMP_FAILURE_RETRY(waitpid(pid_, &status, 0));
  pid_ = -1;
  return status;
}

void Memserver::CleanUp() {
  Kill();
  unlink((directory_ + "/shm").c_str());
  rmdir(directory_.c_str());
}

}  // namespace farmem::testing
