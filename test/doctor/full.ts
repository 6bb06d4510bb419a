// `scripts/long-run.sh doctor`: every site, the tests with real clients, and a million connections.
import { describeSites } from './matrix.js';
import './million.js';

describeSites(() => true, true);
