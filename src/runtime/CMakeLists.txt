file(GLOB sources CONFIGURE_DEPENDS *.cc)
farmem_room(runtime SOURCES ${sources} USES uffd prefetch transport)

# `process/` makes the runtime a process's own, and replaces operator new, so it goes only into the
# shared libraries. Most sanitizers replace the allocator themselves.
if(FARMEM_SANITIZE MATCHES "address|thread" OR FARMEM_FUZZ)
  return()
endif()

include(${PROJECT_SOURCE_DIR}/cmake/Jemalloc.cmake)
file(GLOB sources CONFIGURE_DEPENDS process/*.cc)
add_library(farmem_process STATIC ${sources} ${FARMEM_JEMALLOC_OBJECT})
target_include_directories(farmem_process PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_compile_options(farmem_process PRIVATE -fno-exceptions)
target_link_libraries(farmem_process PUBLIC farmem_runtime)

# Each library holds a whole runtime. Lazy binding would run the loader on the fault path.
function(farmem_shared_library name exports)
  add_library(${name} SHARED ${PROJECT_SOURCE_DIR}/src/runtime/process/library/abseil_stand_ins.cc)
  target_link_libraries(${name} PRIVATE "$<LINK_LIBRARY:WHOLE_ARCHIVE,farmem_process>")
  target_link_options(${name} PRIVATE -static-libstdc++ -static-libgcc
                      "LINKER:--version-script=${exports},-z,now,-z,relro,--hash-style=gnu,-z,nodelete,-z,defs,--as-needed")
  set_property(TARGET ${name} APPEND PROPERTY LINK_DEPENDS ${exports})
endfunction()

farmem_shared_library(farmem ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
target_include_directories(farmem INTERFACE ${PROJECT_SOURCE_DIR}/include)
set_target_properties(farmem PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)
add_library(farmem::farmem ALIAS farmem)
