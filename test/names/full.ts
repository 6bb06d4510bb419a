// scripts/long-run.sh names [-g PATTERN]
import { describeVisits } from './visits.js';

for (const migrates of [false, true])
  for (const forward of ['nat', 'l2'] as const)
    for (const retry of [false, true])
      describeVisits(
        50,
        migrates && forward === 'nat' ? ['ngtcp2'] : ['curl', 'ngtcp2', 'chromium', 'firefox'],
        { forward, retry, migrates },
      );
