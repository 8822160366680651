# .github/workflows/convergence.yml, for a repository with a case of its own
name: Convergence

on: [push, pull_request]

jobs:
  converge:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with:
          repository: ${{ vars.RIMWAVE_REPOSITORY }} # owner/name of your copy of rimwave
          path: rimwave
      - run: rimwave/scripts/rimwave converge case.toml --in time --levels 3 --expect-order 2 -n 2
      - run: rimwave/scripts/rimwave converge case.toml --in space --levels 3 --compare stored.csv
