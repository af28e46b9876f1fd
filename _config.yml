title: Reduced-Order Kalman Filtering
author: the rkf contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [.venv, _build, .*_cache, "**.ipynb_checkpoints", README.md]

execute:
  execute_notebooks: "off"  # the outputs are stored, or `rkf book` has just made them

repository:
  url: ""  # the book's GitHub address; with it, the pages have Binder and Colab buttons
  branch: main

html:
  favicon: book/_static/icon.svg
  home_page_in_navbar: true
  extra_footer: Text and figures are under CC BY 4.0, and code is under the BSD 3-Clause licence.

bibtex_bibfiles: [book/references.bib]

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

latex:
  latex_documents:
    targetname: book.tex

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx_proof
    - sphinx_exercise
    - sphinx-mathjax-offline
    - rkf_companion.book.extension
  config:
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [slider.js, math.js, reference.js]
    html_theme_options:
      navbar_persistent: []
    html_context:
      default_mode: auto
    latex_domain_indices: false
    latex_additional_files: [book/bbm.sty]
    latex_elements:
      fncychap: ""
      tableofcontents: \setcounter{tocdepth}{0}\sphinxtableofcontents
      extraclassoptions: openany,oneside
      figure_align: H
      sphinxsetup: verbatimforcewraps=true
      extrapackages: |
        \usepackage{etoolbox}
        \AtBeginEnvironment{tabulary}{\small}
        \fvset{fontsize=\footnotesize}
        \usepackage{needspace}
      preamble: |
        % Ragged table cells, and no hyphen inside a name from the code.
        \newcolumntype{T}{L}\setlength{\tymin}{55pt}
        \protected\def\sphinxcode#1{\texttt{\hyphenchar\font=-1 #1}}
        % A box's title stays with its text.
        \BeforeBeginEnvironment{sphinxadmonition}{\Needspace*{5\baselineskip}}
        % bibliography.md has already begun this chapter.
        \renewenvironment{sphinxthebibliography}[1]
          {\def\chapter##1##2{}\begin{thebibliography}{#1}}{\end{thebibliography}}
    numfig_format: {figure: Figure %s, table: Table %s}
    exercise_style: solution_follow_exercise
    nb_render_markdown_format: myst
    nb_merge_streams: true
    nb_output_stderr: error
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    myst_heading_anchors: 3
    bibtex_default_style: plain
    default_role: py:obj
    autodoc_member_order: bysource
    autodoc_typehints: none
    autodoc_preserve_defaults: true
    autosummary_generate: false
    napoleon_custom_sections: [[Attributes, params_style]]
    # The first is Jupyter Book's own. The reference's index gives each name in full.
    suppress_warnings: [myst.domains, autosummary.import_cycle]
    toc_object_entries_show_parents: hide
    copybutton_prompt_text: '>>> |\.\.\. '  # where a block has prompts, only their lines are copied
    copybutton_prompt_is_regexp: true
  recursive_update: true
