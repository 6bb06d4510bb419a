import assert from 'node:assert/strict';
import { formatEndpoint } from '../../src/config/values/address.js';
import { loadConfig } from '../../src/config/index.js';
import { parseNginxSyntax } from '../../src/config/nginx/syntax.js';
import { Source } from '../../src/config/read/source.js';
import { assertRoundTrip, inScratchFolder, save } from './helpers.js';
import { nginxConf, PLAINTEXT, readNginx } from './nginx-helpers.js';

describe("nginx's syntax", () => {
  const words = (text) => parseNginxSyntax(new Source('f', text)).map(({ name, args }) => [name, ...args]);

  it('has quotes, escapes, variables and comments', () => {
    assert.deepEqual(words(`a "b; #c" 'd\\'e' f#g \${h}i j\\ k; # l;\r\nm "";`), [
      ['a', 'b; #c', "d'e", 'f#g', '${h}i', 'j\\ k'],
      ['m', ''],
    ]);
  });

  it('passes over Lua', () => {
    const lua = `content_by_lua_block { t = {1} s = "}\\"" -- don't }\n u = [=[ } ]=] } next;`;
    assert.deepEqual(words(lua), [['content_by_lua_block'], ['next']]);
  });

  it('places its errors', () => {
    assert.throws(() => words('a {\n  b c\n}'), /f:2:3: this directive does not end/);
    assert.throws(() => words('a;\nb {'), /f:2:3: this block is not closed/);
    assert.throws(() => words('a "b;'), /f:1:3: this quotation is not closed/);
    assert.throws(() => words('a; }'), /f:1:4: this } closes no block/);
    assert.throws(() => words('a{'.repeat(1e5)), /deeper than the limit of 32/);
    assert.throws(() => words('a '.repeat(500_001)), /limit of 500,000 words/);
  });
});

describe('nginx.conf', () => {
  inScratchFolder();
  beforeEach(() => save('lb.json', [PLAINTEXT]));
  const read = (parts) => readNginx(nginxConf(parts));

  it("becomes a nat service with nginx's defaults and no probes", async () => {
    const { config, service, warnings } = await read();
    assert.deepEqual(warnings, []);
    assert.deepEqual(service.listen, [{ address: '0.0.0.0', port: 8001 }]);
    assert.deepEqual(
      [service.forward, service.cidFormat, service.idleTimeoutMs, service.health],
      ['nat', 'nginx-quic-lb', 600_000, undefined],
    );
    assert.deepEqual(service.servers[0].sids, [{ configId: 0, sid: Buffer.from('ab') }]);
    assertRoundTrip(config);
  });

  it('reads server parameters, and joins the lines of one address', async () => {
    const { service } = await read({
      servers: `server 192.0.2.21:1 hexsid=0001 weight=3; server [2001:DB8::22]:2 "sid= b" down;
        server 192.0.2.23:3 hexsid=0003 backup; server 192.0.2.21:1 hexsid=0004;`,
    });
    assert.deepEqual(
      service.servers.map((each) => [
        each.name,
        each.sids.map(({ sid }) => sid.toString('hex')),
        each.weight,
        each.down,
        each.backup,
      ]),
      [
        ['192.0.2.21:1', ['0001', '0004'], 4, false, false],
        ['[2001:db8::22]:2', ['2062'], 1, true, false],
        ['192.0.2.23:3', ['0003'], 1, false, true],
      ],
    );
  });

  it('looks up host names', async () => {
    const { service } = await read({
      servers: 'server one.example:1 sid=aa; server dual.example:1 sid=bb; server many.example:1;',
    });
    assert.deepEqual(
      service.servers.map((each) => each.address),
      ['192.0.2.51', '192.0.2.52', '192.0.2.53', '192.0.2.54'],
    );
  });

  it('reads every form of listen', async () => {
    const listen =
      'listen *:1 quic; listen [::]:2 quic; listen [::]:3 quic ipv6only=off; listen one.example:4-5 udp quic;';
    assert.deepEqual((await read({ listen })).service.listen.map(formatEndpoint), [
      '0.0.0.0:1',
      '[::]:2',
      '0.0.0.0:3',
      '[::]:3',
      '192.0.2.51:4-5',
    ]);
  });

  it("reads nginx's time units, and inherits from stream", async () => {
    for (const [time, ms] of [
      ['90', 90_000],
      ['1m30s', 90_000],
      ['"1h 1s"', 3_601_000],
      ['1500ms', 1500],
      ['1M', 86_400_000],
      ['1ms', 1000],
    ]) {
      assert.equal(
        (await read({ extra: `proxy_timeout ${time};`, stream: 'proxy_timeout 7s;' })).service.idleTimeoutMs,
        ms,
      );
    }
    assert.equal((await read({ stream: 'proxy_timeout 7s;' })).service.idleTimeoutMs, 7000);
  });

  it('takes several services, and leaves the rest to nginx with one note each', async () => {
    const stream = `server { listen 8002 quic; proxy_pass 192.0.2.9:1; quic_lb_proxy_protocol on; proxy_requests 2; }
      server { listen 53 udp; proxy_pass dns; deny all; }
      upstream dns { least_conn; server absent.example:53; }`;
    const http = 'user www;\nhttp { include absent.types; server { listen 443 quic; } }\n';
    const { config, warnings } = await readNginx(http + nginxConf({ extra: 'proxy_requests 1;', stream }));
    assert.deepEqual(
      config.services.map((each) => [each.name, each.proxyProtocol]),
      [
        ['0.0.0.0:8001', false],
        ['0.0.0.0:8002', true],
      ],
    );
    assert.deepEqual(
      warnings.map((each) => each.split(': ignored')[0]),
      [
        'nginx.conf:1:1: user',
        'nginx.conf:2:1: http',
        'nginx.conf:12:5: proxy_requests',
        'nginx.conf:15:7: server',
      ],
    );
  });

  it('gives the service the longest slow_start of its servers, and says if they differ', async () => {
    const servers = 'server 192.0.2.21:1 sid=ab slow_start=30s; server 192.0.2.22:1 sid=cd slow_start=1m;';
    const { service, warnings } = await readNginx(nginxConf({ servers }));
    assert.equal(service.slowStartMs, 60_000);
    assert.match(warnings.join(), /differ in slow_start/);
  });

  for (const [parts, pattern] of [
    [{ extra: 'deny 192.0.2.0/33;' }, /:10:5: deny: .*prefix length/],
    [{ stream: 'allow office;' }, /:12:3: allow: .*not an address/],
    [{ extra: 'proxy_bind $remote_addr transparent;' }, /:10:5: proxy_bind: [^]*dnat/],
    [{ extra: 'proxy_protocol on;' }, /:10:5: [^]*quic_lb_proxy_protocol on/],
    [{ extra: 'proxy_timeot 1s;' }, /:10:5: [^]*Did you mean "proxy_timeout"/],
    [{ extra: 'proxy_timeout soon;' }, /:10:5: proxy_timeout: this is not a time/],
    [{ extra: 'proxy_requests 1 quic_lb_proxy_protocol on;' }, /:10:5: [^]*missing semicolon/],
    [{ extra: 'proxy_pass pool;' }, /:10:5: proxy_pass: this is also on line 8/],
    [{ pass: 'proxy_pass $backend;' }, /:8:5: .*variable/],
    [{ pass: 'proxy_pass pol;' }, /:8:5: [^]*Did you mean "pool"/],
    [{ pass: '' }, /:6:3: .*no proxy_pass/],
    [{ file: '' }, /:6:3: .*no quic_lb_conf_file/],
    [
      { file: 'quic_lb_conf_file absent/lb.json;' },
      /:9:5: .*cannot read "absent\/lb.json"[^]*Did you mean "lb.json"/,
    ],
    [{ listen: 'listen 8001 quic proxy_protocol;' }, /:7:5: .*not supported/],
    [{ listen: 'listen 9000-1 quic;' }, /:7:5: .*backwards/],
    [
      { stream: 'server { listen 8001 quic; proxy_pass 192.0.2.9:1; }' },
      /:12:12: .*overlaps listen \(nginx.conf:7:5\)/,
    ],
    [{ servers: 'hash $remote_addr; server 192.0.2.21:1 sid=ab;' }, /:4:5: hash: .*not supported/],
    [{ servers: 'server 192.0.2.21:1 max_conns=5;' }, /:4:5: .*max_conns/],
    [{ servers: 'server 192.0.2.21:1 wieght=5;' }, /:4:5: [^]*Did you mean "weight"/],
    [{ servers: 'server 192.0.2.21 sid=ab;' }, /:4:5: .*no port/],
    [{ servers: 'server unix:/run/a.sock;' }, /:4:5: .*Unix socket/],
    [{ servers: 'server absent.example:1;' }, /:4:5: .*"absent.example" was not found/],
    [{ servers: 'server many.example:1 sid=ab;' }, /:4:5: .*2 addresses/],
    [{ servers: 'server 192.0.2.21:1 sid=\ufffd;' }, /:4:5: .*not valid UTF-8/],
    [
      { servers: 'server 192.0.2.21:1 sid=ab;\nserver 192.0.2.22:1 hexsid=6162;' },
      /:5:1: .*also that of server \(nginx.conf:4:5\)/,
    ],
  ]) {
    it(`refuses ${JSON.stringify(parts)}`, () =>
      assert.rejects(read(parts), (error) => {
        assert.match(error.message, pattern);
        return error.problems.length === 1;
      }));
  }

  it('lists the problems of both files at once', async () => {
    save('lb.json', [{ ...PLAINTEXT, conf_id: 3 }]);
    await assert.rejects(
      read({ extra: 'deny some;' }),
      /2 problems[^]*lb.json:1:3: \[0\].conf_id[^]*nginx.conf:10:5: deny/,
    );
  });

  it('refuses an upstream without quic_lb_mode, and a file with no QUIC server', async () => {
    await assert.rejects(readNginx(nginxConf().replace('quic_lb_mode;', '')), /:2:3: .*no quic_lb_mode/);
    await assert.rejects(readNginx('events {}'), /neither a conf.json nor an nginx.conf/);
  });

  it('may be saved as UTF-16 with CRLF, or with comments in a legacy code page', async () => {
    const { config } = await read();
    const windows = Buffer.from(`\ufeff# {\r\n${nginxConf().replaceAll('\n', '\r\n')}`, 'utf16le');
    for (const content of [windows, Buffer.from(`#\xc5\xe4\xd6\xc3\n${nginxConf()}`, 'latin1')]) {
      assert.deepEqual((await loadConfig(save('saved.json', content))).config, config);
    }
  });

  describe('include', () => {
    it("follows patterns in order, from the main file's folder", async () => {
      save('etc/nginx.conf', 'include modules/*.conf; stream { include stream.d/*.conf; }');
      save(
        'etc/stream.d/quic.conf',
        nginxConf({ servers: 'include pool/[ab]*.?;' }).slice('stream {'.length, -2),
      );
      save('etc/pool/b.x', 'server 192.0.2.22:1 sid=bb;');
      save('etc/pool/a (1).x', 'server 192.0.2.21:1 sid=aa;');
      save('etc/pool/c.x', 'not matched');
      save('etc/stream.d/.hidden.conf', 'not matched');
      const { config } = await loadConfig('etc/nginx.conf');
      assert.deepEqual(
        config.services[0].servers.map((each) => each.address),
        ['192.0.2.21', '192.0.2.22'],
      );
    });

    it('names the included file in errors', async () => {
      save('pool.conf', '\nserver 192.0.2.21:0;');
      await assert.rejects(
        read({ servers: 'include pool.conf;' }),
        /pool.conf:2:1: server: "0" is not a port/,
      );
      await assert.rejects(
        read({ extra: 'include absent.conf;' }),
        /nginx.conf:10:5: include: cannot read "absent.conf"/,
      );
    });

    it('refuses loops, depth and fan-out', async () => {
      save('loop', 'include loop;');
      await assert.rejects(read({ extra: 'include loop;' }), /includes itself/);
      for (let level = 1; level <= 17; level++) save(`${level}`, level < 17 ? `include ${level + 1};` : '');
      await read({ extra: 'include 2;' });
      await assert.rejects(read({ extra: 'include 1;' }), /deeper than the limit of 16/);
      for (let level = 1; level < 17; level++) save(`${level}`, `include ${level + 1};`.repeat(9));
      await assert.rejects(read({ extra: 'include 2;' }), /limit of 8,192 files/);
    });
  });
});
