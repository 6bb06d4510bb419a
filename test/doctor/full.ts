// `scripts/long-run.sh doctor`: every site, the tests with real clients and stock servers, and a million connections.
import { describeSites } from './matrix.js';
import './million.js';
import './wildcards.js';

describeSites(() => true, true);
