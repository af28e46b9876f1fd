format: jb-book
root: book/index
parts:
  - caption: Foundations
    numbered: 1
    chapters:
      - file: notebooks/gaussians
      - file: notebooks/kalman
      - file: notebooks/linear_systems
      - file: notebooks/innovations
      - file: notebooks/tuning
      - file: notebooks/balancing
  - caption: Reducing the model
    numbered: 1
    chapters:
      - file: notebooks/covariance_reduction
      - file: notebooks/compartments
      - file: notebooks/wire
      - file: notebooks/storm_track
      - file: notebooks/bases
  - caption: Optimizing the estimator
    numbered: 1
    chapters:
      - file: notebooks/optimal_projection
      - file: notebooks/steady_projection
      - file: notebooks/subspace
      - file: notebooks/beam
  - caption: Doing without a covariance
    numbered: 1
    chapters:
      - file: notebooks/constrained
      - file: notebooks/masses
      - file: notebooks/flow
  - caption: In practice
    numbered: 1
    chapters:
      - file: notebooks/matrix_free
      - file: notebooks/finite_elements
      - file: notebooks/ensembles
      - file: notebooks/chaos
      - file: notebooks/error_bars
      - file: notebooks/which_filter
      - file: notebooks/measured_field
  - caption: Results
    chapters:
      - file: book/report
  - caption: Course
    chapters:
      - file: book/syllabus
      - file: book/teaching
      - file: book/setting
      - file: book/marking
      - file: book/projects
  - caption: Labs
    chapters:
      - file: book/labs
      - file: book/labs/01-gaussians
      - file: book/labs/02-kalman
      - file: book/labs/03-linear-systems
      - file: book/labs/04-innovations
      - file: book/labs/05-tuning
      - file: book/labs/06-balancing
      - file: book/labs/07-covariance-reduction
      - file: book/labs/08-reduced-model
      - file: book/labs/09-changing-flows
      - file: book/labs/10-bases
      - file: book/labs/11-optimal-projection
      - file: book/labs/12-subspace
      - file: book/labs/13-adaptive
      - file: book/labs/14-matrix-free
      - file: book/labs/15-finite-elements
      - file: book/labs/16-ensembles
      - file: book/labs/17-chaos
      - file: book/labs/18-in-practice
  - caption: Manual
    chapters:
      - file: book/install
      - file: book/library
      - file: book/fitting
      - file: book/continuous
      - file: book/nonlinear
      - file: book/rerunning
      - file: book/own-data
      - file: book/limits
      - file: book/performance
      - file: book/publishing
      - file: book/contributing
  - caption: Reference
    chapters:
      - file: book/notation
      - file: book/api
        sections:
          - glob: book/api/*
      - file: book/glossary
      - file: book/bibliography
