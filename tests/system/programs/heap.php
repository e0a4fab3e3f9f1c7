<?php
// PHP loads its extensions with RTLD_DEEPBIND, and keeps its values in mappings of its own.
ini_set('memory_limit', '-1');
$rows = [];
for ($i = 0; $i < 200000; $i++) {
    $rows[] = str_repeat(md5((string)$i), 20);
}
$digest = hash_init('crc32b');
foreach ($rows as $i => $row) {
    hash_update($digest, $i % 1000 ? $row : iconv('UTF-8', 'UTF-16', $row));
}
echo hash_final($digest), "\n";
