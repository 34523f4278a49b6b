# Builds the book and publishes it on the branch gh-pages. A branch is used, not an artifact,
# because Colab opens notebooks only from a branch.
name: Publish the book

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
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Build the book
        run: make book
        env:
          BOOK_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}
      - name: Publish it
        run: |
          touch _build/html/.nojekyll
          export GIT_INDEX_FILE="$RUNNER_TEMP/pages-index"
          git --work-tree=_build/html add --all --force
          commit=$(git -c user.name="$GITHUB_ACTOR" -c user.email= \
            commit-tree "$(git write-tree)" -m "Publish $GITHUB_SHA")
          git push --force origin "$commit:refs/heads/gh-pages"
