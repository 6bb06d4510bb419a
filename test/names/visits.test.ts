import { describeVisits } from './visits.js';

describeVisits(3, ['ngtcp2'], { forward: 'nat', retry: true, migrates: true });
describeVisits(3, ['curl'], { forward: 'l2', retry: false, migrates: false });
describeVisits(4, ['ngtcp2'], { forward: 'join', retry: true, migrates: true });
describeVisits(4, ['ngtcp2', 'curl'], { forward: 'join', retry: false, migrates: false });
