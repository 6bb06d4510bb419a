// Host names, `srv` and `"sid": "address"` in the file, and as a server reads them.
import assert from 'node:assert/strict';
import { summarise } from '../../src/config/write/summary.js';
import { loadServer } from '../../src/index.js';
import { explainCid } from '../../src/library/explain.js';
import {
  assertRefused,
  assertRoundTrip,
  inScratchFolder,
  KEY,
  parse,
  save,
  serviceOf,
  withService,
} from '../config/helpers.js';

const cid_configs = [
  { conf_id: 0, sid_len: 2, nonce_len: 6 },
  { conf_id: 1, sid_len: 6, nonce_len: 6, key: KEY },
];
const WEB = { address: 'web.example.com:8443', sid: 'address' };

describe('servers in DNS, in conf.json', () => {
  inScratchFolder();

  it('reads names as people type them, and writes them back', () => {
    const servers = [
      { address: ' Web.Example.COM.：8443 ', sid: 'Address', family: 'IPv6', weight: 1 },
      { address: 'bücher.example', name: 'books', backup: true },
      { srv: '_https._udp.web.example.com', down: true },
      { address: '3com' },
    ];
    const { config } = parse(withService({ cid_configs, servers }));
    assert.deepEqual(
      config.services[0].lookups?.map(({ name, type, domain }) => `${name} ${type} ${domain}`),
      [
        'web.example.com.:8443 host web.example.com.',
        'books host xn--bcher-kva.example',
        '_https._udp.web.example.com srv _https._udp.web.example.com',
        '3com host 3com',
      ],
    );
    assertRoundTrip(config);
    assert.match(
      summarise(config),
      /web.example.com.:8443, by its AAAA records, sid from the address\n[^]*4 names to look up/,
    );
  });

  it('takes a server ID from the end of an address, for each config', () => {
    const servers = ['192.0.2.21', '2001:db8::a:b:c'].map((address) => ({ address, sid: 'address' }));
    assert.deepEqual(
      serviceOf({ cid_configs, servers }).servers.map(({ sids }) =>
        sids.map(({ sid }) => sid.toString('hex')),
      ),
      [
        ['0215', '0000c0000215'],
        ['000c', '000a000b000c'],
      ],
    );
  });

  const refusals: [servers: object[], field: string, message: RegExp, service?: object][] = [
    [[{ address: '192.0.2.300:443' }], '[0].address', /not an IP address/],
    [[{ address: '192.0.2.2l' }], '[0].address', /neither an IP address nor a host name/],
    [[{ address: '0x7f000001' }], '[0].address', /neither/],
    [[{ address: '*.example.com' }], '[0].address', /neither/],
    [[{ address: 'https://web.example.com' }], '[0].address', /a URL/],
    [[{ address: 'web.example.com:0' }], '[0].address', /not a port/],
    [[{ address: '_https._udp.example.com' }], '[0].address', /Write "srv"/],
    [[{ srv: '_https._udp.example.com:443' }], '[0].srv', /records give the ports/],
    [[{ srv: 'a.example', address: 'b.example' }], '[0].srv', /both address and srv/],
    [[{ weight: 2 }], '[0].address', /Add "address", or "srv"/],
    [[{ ...WEB, sid: '0001' }], '[0].sid', /cannot share a server ID/],
    [[{ ...WEB, sid: 'adress' }], '[0].sid', /Did you mean "address"/],
    [[WEB], '[0].sid', /no cid_configs/, { cid_configs: [] }],
    [[WEB], '[0].address', /cannot change the port/, { forward: 'l2' }],
    [[{ ...WEB, family: 'ipv6' }], '[0].address', /dnat cannot carry/, { forward: 'dnat' }],
    [[WEB, WEB], '[1].address', /also the address of/],
    [[{ address: '192.0.2.21', family: 'ipv4' }], '[0].family', /addresses of a name/],
    [
      ['192.0.2.21', '2001:db8::215'].map((address) => ({ address, sid: 'address' })),
      '[1].sid',
      /also that of/,
    ],
  ];
  for (const [servers, field, message, service] of refusals) {
    it(`refuses ${JSON.stringify(servers)} ${JSON.stringify(service) ?? ''}`, () =>
      assertRefused(
        withService({ cid_configs, servers, ...service }),
        `services[0].servers${field}`,
        message,
      ));
  }

  it('lets a server find its ID and port by its own address, with no DNS', async () => {
    const servers = [WEB, { ...WEB, address: 'spare.example.com:8443', backup: true }];
    const document = withService({ cid_configs, servers });
    const path = save('conf.json', document);
    const { sid, listen, cids } = await loadServer(path, { server: '198.51.100.7' });
    assert.equal(sid?.toString('hex'), '6407');
    assert.deepEqual(listen, [{ address: '198.51.100.7', port: 8443 }]);
    assert.match(explainCid(parse(document).config.services[0], cids.next()).why, /address ends in 100\.7 /);
    for (const server of ['web.example.com', '198.51.100.7:443'])
      await assert.rejects(loadServer(path, { server }), { remedy: /give its IP address/ });
  });

  it('asks which lookup a server is under, where that matters', async () => {
    const servers = [
      { ...WEB, name: 'a' },
      { srv: '_h._udp.example.com', sid: 'address', name: 'b' },
    ];
    const path = save('conf.json', withService({ cid_configs, servers }));
    await assert.rejects(loadServer(path, { server: '198.51.100.7' }), { remedy: /"a\/198.51.100.7:8443"/ });
    assert.equal((await loadServer(path, { server: 'b/198.51.100.7:7000' })).listen[0].port, 7000);
  });
});
