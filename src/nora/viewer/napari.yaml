name: nora-microscopy
display_name: NORA
contributions:
  commands:
    - id: nora-microscopy.read
      title: Open a scan, a movie or cells
      python_name: nora.viewer.window.plugin:get_reader
    - id: nora-microscopy.panel
      title: Show NORA's panel
      python_name: nora.viewer.window.plugin:Panel
  readers:
    - command: nora-microscopy.read
      accepts_directories: true
      filename_patterns:
        ["*.nora", "*.h5", "*.hdf5", "*.tif", "*.tiff", "*.nwb", "*.mat", "*.npy", "*.zarr", "*.sbx",
         "*.mesc", "*.isxd"]
  widgets:
    - command: nora-microscopy.panel
      display_name: Panel
