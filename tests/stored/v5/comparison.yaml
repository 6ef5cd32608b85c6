channels: channels.npz
metric: hardening
methods:
  stored: {results: result.npz}
  book: {method: textbook, precoder: lp-mmse}
