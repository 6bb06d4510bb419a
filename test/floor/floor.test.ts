// Debian has no Linux 5.7 to boot, so the product is held against a list of what that kernel offers.
// The lists come from the sources of Linux 5.7.14. They cannot tell whether its verifier follows a program's reasoning,
// nor which helpers accept which maps. Something newer is allowed only with a fallback, and is listed in EXCUSED.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { needs } from '../support/needs.js';
import { checkObject, HELPER_HEADER } from './check-object.js';
import { checkC, checkLoader } from './check-source.js';

const project = fileURLToPath(new URL('../..', import.meta.url));

/** The calls behind the constant `multi_buffer`, which the verifier removes unless the loader has set it. */
const MULTI_BUFFER_CALLS = [
  ...['slow_path', 'parse_fragment', 'is_icmp_intact', 'hand_to_agent', 'write_icmp', 'write_segment'].map(
    (name) => `balancer.bpf.o: ${name} calls bpf_xdp_get_buff_len`,
  ),
  ...['read_word', 'sum_block'].map((name) => `balancer.bpf.o: ${name} calls bpf_xdp_load_bytes`),
  'decap.bpf.o: quiclb_decap calls bpf_xdp_get_buff_len',
  'decap.bpf.o: read_word calls bpf_xdp_load_bytes',
];

/** The beginnings of findings that are safe on 5.7, each with the fallback that makes it so. */
const EXCUSED: Record<string, string> = {
  ...Object.fromEntries(
    MULTI_BUFFER_CALLS.map((call) => [
      `dist/bpf/${call}`,
      'reached only where the loader has found the helper',
    ]),
  ),
  'src/kernel/openssl.ts: calls ': "OpenSSL's functions ask nothing of the kernel",
  'src/kernel/netlink/neighbours.ts: uses NDA_FLAGS_EXT':
    'only read, and taken as zero where the kernel leaves it out',
  'src/kernel/netlink/xdp-features.ts: uses NETDEV_':
    'asks for the family first, and reports "unknown" without it',
};

function assertNothingNewer(folder: string, extension: RegExp, check: (path: string) => string[]): void {
  const files = readdirSync(join(project, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => extension.test(name))
    .map((name) => `${folder}/${name}`);
  assert.notEqual(files.length, 0, `${folder} holds nothing to check; run npm run build`);
  const findings = files.flatMap((file) =>
    check(join(project, file)).map((finding) => `${file}: ${finding}`),
  );

  const excuses = Object.keys(EXCUSED).filter((excuse) => excuse.startsWith(`${folder}/`));
  const unexcused = findings.filter((finding) => !excuses.some((excuse) => finding.startsWith(excuse)));
  const outdated = excuses.filter((excuse) => !findings.some((finding) => finding.startsWith(excuse)));
  assert.deepEqual({ unexcused, outdated }, { unexcused: [], outdated: [] });
}

describe('nothing newer than Linux 5.7', () => {
  it('is in the built BPF objects', function () {
    needs(this, HELPER_HEADER);
    assertNothingNewer('dist/bpf', /\.o$/, checkObject);
  });

  it('is in their source', () => {
    const check = (path: string) => checkC(readFileSync(path, 'utf8'));
    assertNothingNewer('bpf', /\.[ch]$/, check);
  });

  it('is in the loader', () => {
    const check = (path: string) => checkLoader(readFileSync(path, 'utf8'));
    assertNothingNewer('src/kernel', /\.ts$/, check);
  });
});
