name: Advisories

on:
  push:
    branches: [main]
  pull_request:
  # An advisory can appear while nothing changes here.
  schedule:
    - cron: "17 5 * * *"

permissions:
  contents: read

jobs:
  advisories:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: EmbarkStudios/cargo-deny-action@v2
        with:
          command: check advisories
          arguments: --all-features --locked
