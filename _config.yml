title: Treatment Effects That Spill Over
author: The spillover developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", ".*/**", "_build", "README.md"]
execute:
  # The cache would not notice a change in lib/.
  execute_notebooks: force
  timeout: 600
bibtex_bibfiles: [book/references.bib]
sphinx:
  recursive_update: true
  extra_extensions: [sphinx_proof, sphinx_exercise, sphinx-mathjax-offline]
  config:
    bibtex_reference_style: author_year
    nb_render_markdown_format: myst
    html_theme_options:
      navbar_persistent: []
