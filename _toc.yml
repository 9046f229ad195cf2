format: jb-book
root: book/index
parts:
  - caption: The paper derived
    chapters:
      - file: book/overview
      - file: book/signal_model
      - file: book/truncation
      - file: book/on_grid
      - file: book/atomic_norm
      - file: book/delay_extraction
      - file: book/duality
      - file: book/one_page
      - file: book/factorisation
      - file: book/conjugate_gradient
      - file: book/weights
  - caption: The paper's figures
    chapters:
      - file: book/first_iteration
      - file: book/speed
      - file: book/readings
      - file: book/ser_vs_iteration
      - file: book/ser_vs_snr
      - file: book/accuracy
      - file: book/ser_vs_radars
      - file: book/ser_vs_rice
      - file: book/one_waveform
      - file: book/scorecard
  - caption: Run it yourself
    chapters:
      - file: book/rerunning
      - file: book/your_receiver
  - caption: Beyond the paper
    chapters:
      - file: book/frank_wolfe
      - file: book/soft
      - file: book/blind
      - file: book/wrong_model
      - file: book/other_methods
      - file: book/learning
      - file: book/packets
      - file: book/frames
  - caption: Your own data
    chapters:
      - file: book/your_data
      - file: book/clean_recording
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/errata
      - file: book/paper_index
      - file: book/notation
      - file: book/api
        sections:
          - file: book/api_frames
          - file: book/api_recordings
          - file: book/api_solvers
          - file: book/api_experiments
          - file: book/api_modules
      - file: book/contributing
      - file: book/bibliography
