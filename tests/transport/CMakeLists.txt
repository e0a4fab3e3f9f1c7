add_library(farmem_store_rig STATIC rig.cc redis_server.cc)
target_include_directories(farmem_store_rig PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(farmem_store_rig PUBLIC farmem_test_support farmem_transport)
add_dependencies(farmem_store_rig memserver)

find_package(OpenSSL REQUIRED COMPONENTS Crypto)
farmem_unit_test(transport CONCURRENT LIBRARIES farmem_store_rig OpenSSL::Crypto)
add_custom_target(transport_without_io_uring_test DEPENDS transport_test)
add_test(NAME transport_without_io_uring COMMAND transport_test [conformance])
set_tests_properties(transport_without_io_uring PROPERTIES
                     ENVIRONMENT FARMEM_TEST_DENY_IO_URING=1 TIMEOUT 600 LABELS "unit;concurrent")

add_subdirectory(generations)

add_executable(store_speed store_speed.cc)
target_link_libraries(store_speed PRIVATE farmem_transport)
set_target_properties(store_speed PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
