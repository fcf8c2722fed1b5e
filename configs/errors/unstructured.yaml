_target_: tsml.Unstructured
