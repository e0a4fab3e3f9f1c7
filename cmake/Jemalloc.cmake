# A private jemalloc. Debian's archive has no symbol prefix, so its objects are joined into one, in
# which its entry points, and the libc calls that the runtime answers itself, are renamed.

farmem_find_archive(FARMEM_JEMALLOC jemalloc_pic)

set(renamed
    aligned_alloc calloc dallocx free mallctl mallctlbymib mallctlnametomib malloc malloc_conf
    malloc_conf_2_conf_harder malloc_message malloc_stats_print malloc_usable_size mallocx memalign
    nallocx posix_memalign rallocx realloc sallocx sdallocx valloc xallocx
    madvise mmap munmap pthread_atfork pthread_key_create readlink sched_getaffinity
    secure_getenv syscall)
list(TRANSFORM renamed REPLACE "(.+)" "--redefine-sym=\\1=farmem_je_\\1")

# Asking for malloc leaves out the object that defines operator new.
set(FARMEM_JEMALLOC_OBJECT ${CMAKE_CURRENT_BINARY_DIR}/jemalloc.o)
add_custom_command(
  OUTPUT ${FARMEM_JEMALLOC_OBJECT}
  COMMAND ${CMAKE_LINKER} -m elf_x86_64 -r -u malloc ${FARMEM_JEMALLOC} -o ${FARMEM_JEMALLOC_OBJECT}
  COMMAND ${CMAKE_OBJCOPY} --strip-debug --weaken-symbol=je_opt_cache_oblivious ${renamed}
          ${FARMEM_JEMALLOC_OBJECT}
  DEPENDS ${FARMEM_JEMALLOC}
  COMMENT "Renaming jemalloc's symbols"
  VERBATIM)
