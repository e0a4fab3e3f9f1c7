#include "cli/screen.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>

namespace farmem {
namespace {

void Emit(const std::string& text) {
  fputs(text.c_str(), stdout);
  fflush(stdout);
}

// Wrapping is off, so the terminal cuts long lines.
void Draw(std::string_view title, std::span<const std::string> lines) {
  winsize size{};
  const size_t rows =
      ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row > 2 ? size.ws_row : 24;
  const size_t shown = lines.size() < rows ? lines.size() : rows - 2;
  std::string text = "\033[H\033[2K\033[1m" + std::string(title) + "\033[m";
  for (const std::string& line : lines.first(shown)) text += "\r\n\033[2K" + line;
  if (shown < lines.size())
    text += "\r\n\033[2Kand " + std::to_string(lines.size() - shown) + " more lines";
  Emit(text + "\033[J");
}

}  // namespace

bool Screen::IsAvailable() {
  const char* const kind = getenv("TERM");
  return isatty(STDOUT_FILENO) == 1 && kind != nullptr && std::string_view(kind) != "dumb";
}

Screen::Screen() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGWINCH})
    sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  signals_ = Fd(signalfd(-1, &signals, SFD_CLOEXEC));
  Enter();
}

void Screen::Enter() {
  if (termios settings{}; tcgetattr(STDIN_FILENO, &settings) == 0) {
    saved_ = settings;
    settings.c_lflag &= ~static_cast<tcflag_t>(ICANON | ECHO);
    settings.c_cc[VMIN] = 1;
    tcsetattr(STDIN_FILENO, TCSANOW, &settings);
  }
  Emit("\033[?1049h\033[?25l\033[?7l");  // The alternate screen, no cursor, no wrapping.
}

void Screen::Leave() {
  Emit("\033[?7h\033[?25h\033[?1049l");
  if (saved_) tcsetattr(STDIN_FILENO, TCSANOW, &*saved_);
}

bool Screen::Show(std::string_view title, std::span<const std::string> lines, Duration time) {
  const Clock::time_point end = Clock::now() + time;
  for (Duration left = time; left > Duration::zero(); left = end - Clock::now()) {
    Draw(title, lines);
    std::array<pollfd, 2> events{
        {{signals_.get(), POLLIN, 0}, {saved_ ? STDIN_FILENO : -1, POLLIN, 0}}};
    poll(events.data(), events.size(),
         static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(left).count()));
    char key = 0;
    if (events[1].revents != 0 && (read(STDIN_FILENO, &key, 1) <= 0 || key == 'q' || key == 'Q'))
      return false;
    signalfd_siginfo signal{};
    if (events[0].revents == 0 || read(signals_.get(), &signal, sizeof signal) <= 0 ||
        signal.ssi_signo == SIGWINCH) {
      continue;
    }
    if (signal.ssi_signo != SIGTSTP) return false;
    Leave();
    raise(SIGSTOP);
    Enter();
  }
  return true;
}

}  // namespace farmem
