# A program of its own, since it replaces operator new.
farmem_unit_test(store_generations LIBRARIES farmem_store_rig)
