format: jb-book
root: book/index
parts:
  - caption: Chapters
    chapters:
      - file: book/foundations
      - file: book/approximation
      - file: book/precedence
      - file: book/unequal
      - file: book/hysteresis
  - caption: Appendices
    chapters:
      - file: book/appendices/api
      - file: book/appendices/performance
      - file: book/appendices/contributing
      - file: book/appendices/references
