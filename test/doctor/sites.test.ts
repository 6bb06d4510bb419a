// A few of the sites. `scripts/long-run.sh doctor` has them all.
import { describeSites } from './matrix.js';

describeSites(({ quick }) => quick === true);
