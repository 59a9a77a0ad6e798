"""Writing a frozen model as ONNX, as C or as an FMU."""
