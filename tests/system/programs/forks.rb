# A child reads and changes the heap that its parent built.
require "zlib"

rows = Array.new(150_000) { |i| "#{i} é " * 100 }
digest = -> { rows.reduce(0) { |crc, row| Zlib.crc32(row, crc) } }
$stdout.sync = true
# What the interpreter allocated when it started is far after this.
ballast = "x" * (200 << 20)
Process.wait(fork do
  rows.each_slice(100) { |slice| slice[0].upcase! }
  GC.start
  puts digest.call, ballast[-1]
end)
abort "the child ended with #{$?}" unless $?.success?
puts digest.call
