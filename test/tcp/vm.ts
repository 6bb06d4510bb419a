// Transfers over virtio-net, under an old kernel. `scripts/long-run.sh vm-tcp` runs it.
import type { Lab } from '../../testbed/lab.js';
import { needsVm } from '../support/needs.js';
import { attachIn, distantClient, OCTETS, PATHS, startSetup, type Setup } from './services.js';
import { transferAcrossReloads } from './transfers.js';

describe('TCP between curl and nginx, on virtio-net', function () {
  this.timeout(0);
  let lab: Lab, setup: Setup;

  before(async function () {
    needsVm(this);
    // An emulated CPU would spend most of its time on TLS.
    const paths = PATHS.filter(({ family, serverFamily }) => family === serverFamily).map((path) => ({
      ...path,
      port: 80,
    }));
    setup = await startSetup(this, { paths, cards: true });
    ({ lab } = setup);
    await attachIn(lab, 'native');
  });
  after(() => lab?.net.close());

  const megabytes = `${OCTETS / 1e6} MB`;

  it(`moves ${megabytes} each way in every mode and family, across reloads that change the weights`, () =>
    transferAcrossReloads(setup));

  it('does the same on a path of 1,280', () => transferAcrossReloads(setup, distantClient(lab, 1280)));
});
