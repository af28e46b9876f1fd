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
      - file: notebooks/which_filter
      - file: notebooks/measured_field
  - caption: Results
    chapters:
      - file: book/report
  - caption: Course
    chapters:
      - file: book/syllabus
      - file: book/projects
  - caption: Manual
    chapters:
      - file: book/install
      - file: book/library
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
      - file: book/glossary
      - file: book/bibliography
