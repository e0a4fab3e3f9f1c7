farmem_unit_test(simulation LIBRARIES farmem_runtime_hints)
target_sources(simulation_test PRIVATE audit.cc fake_store.cc hints.cc inline_calls.cc operations.cc simulation.cc)
# Most of the time to compile these goes into the headers that they share.
set_target_properties(simulation_test PROPERTIES UNITY_BUILD ON)
