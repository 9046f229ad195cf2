title: coexist
author: The coexist developers
copyright: "2026"

only_build_toc_files: true
exclude_patterns: [".*", _build, benchmarks, build, coexist, dist, notebooks, results, tests, tools, README.md]

# Nothing runs here: tools/extension.py hands each page over with the outputs in notebooks/.
execute:
  execute_notebooks: "off"

parse:
  myst_enable_extensions: [colon_fence, deflist, dollarmath]

bibtex_bibfiles: [book/refs.bib]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx_proof
    - sphinx-mathjax-offline
  local_extensions:
    tools.extension: .
  config:
    nb_custom_formats:
      .md: [nbformat.reads, {as_version: 4}]
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    myst_heading_anchors: 3
    numfig_format: {figure: Figure %s}
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autodoc_member_order: bysource
    autodoc_typehints: none
    default_role: literal
    napoleon_use_ivar: true
    html_context: {default_mode: auto}
    html_use_index: false
    html_show_search_summary: false  # summaries are fetched, which file:// forbids
    html_domain_indices: false
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_theme_options:
      navbar_persistent: []
      home_page_in_toc: true
      search_bar_text: Search this book
