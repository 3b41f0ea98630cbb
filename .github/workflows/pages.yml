# Publishes the site on the gh-pages branch. In the repository's settings, set Pages to deploy
# from that branch. It must be a branch because Colab opens its notebooks from there.
name: pages

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: write

concurrency:
  group: pages
  cancel-in-progress: true

jobs:
  publish:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python3 run.py site --repository "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
      - name: Replace the gh-pages branch with the site
        run: |
          git config user.name "$GITHUB_ACTOR"
          git config user.email "$(git log -1 --format=%ae)"
          export GIT_INDEX_FILE="$RUNNER_TEMP/site-index"
          git --work-tree=_build/site add --all --force
          commit=$(git commit-tree "$(git write-tree)" -m "Publish $GITHUB_SHA")
          git push --force origin "$commit:refs/heads/gh-pages"
