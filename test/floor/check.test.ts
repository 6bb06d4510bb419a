// Adds newer features on purpose, to show that the Linux 5.7 check can fail.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { machine, tmpdir } from 'node:os';
import { join } from 'node:path';
import { needs } from '../support/needs.js';
import { checkObject, HELPER_HEADER } from './check-object.js';
import { checkC, checkLoader } from './check-source.js';

const program = (body: string, section = 'xdp') =>
  `SEC("${section}") int entry(struct xdp_md *ctx) { ${body} }`;
const map = (fields: string) =>
  `struct { __uint(max_entries, 1); ${fields} } table SEC(".maps"); ${program('return 0;')}`;
const rawInstruction = (hex: string) => program(`asm volatile(".quad 0x${hex}"); return 0;`);
const JUMPS = 'struct { __uint(type, BPF_MAP_TYPE_PROG_ARRAY); } jumps SEC(".maps");';

describe('the Linux 5.7 check', () => {
  describe('of objects', () => {
    let folder: string;

    before(function () {
      needs(this, 'clang', HELPER_HEADER);
      folder = mkdtempSync(join(tmpdir(), 'quiclb-floor-'));
    });
    after(() => folder && rmSync(folder, { recursive: true }));

    function compileAndCheck(source: string): string[] {
      const object = join(folder, 'sample.o');
      const flags = `-target bpfel -mcpu=v3 -O2 -g -idirafter /usr/include/${machine()}-linux-gnu -x c -c -`;
      const input = `#include <linux/bpf.h>\n#include <bpf/bpf_helpers.h>\n${source}`;
      execFileSync('clang', [...flags.split(' '), '-o', object], { input });
      return checkObject(object);
    }

    it('accepts what 5.7 has', () => {
      const source = `
        __u64 total;
        __noinline int global(struct xdp_md *ctx, __u32 n) { return bpf_xdp_adjust_head(ctx, n); }
        static __noinline void local(__u64 *sum) { __sync_fetch_and_add(sum, bpf_ktime_get_ns()); }
        ${program('local(&total); return global(ctx, 20);')}`;
      assert.deepEqual(compileAndCheck(source), []);
      assert.deepEqual(compileAndCheck(JUMPS + program('bpf_tail_call(ctx, &jumps, 0); return 0;')), []);
    });

    const newer: [string, string, string][] = [
      [
        'the first helper of 5.8',
        program('return bpf_ktime_get_boot_ns();'),
        'entry calls bpf_ktime_get_boot_ns',
      ],
      [
        'a helper two calls deep',
        `static __noinline int inner(void) { return bpf_ktime_get_coarse_ns(); }
         static __noinline int outer(void) { return inner() + 1; } ${program('return outer();')}`,
        'inner calls bpf_ktime_get_coarse_ns',
      ],
      [
        'an old helper that tc programs got later',
        program('return bpf_skb_change_head((void *)ctx, 14, 0);', 'tc'),
        'calls bpf_skb_change_head in a tc program',
      ],
      ['a program type', program('return 0;', 'xdp.frags'), 'section xdp.frags'],
      ['a ring buffer', map('__uint(type, BPF_MAP_TYPE_RINGBUF);'), 'map table has the newer type 27'],
      [
        'a map flag',
        map('__uint(type, BPF_MAP_TYPE_ARRAY); __uint(map_flags, BPF_F_INNER_MAP);'),
        'newer flag',
      ],
      [
        'an inner map',
        map(
          '__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS); __array(values, struct { __uint(type, BPF_MAP_TYPE_RINGBUF); });',
        ),
        'inner map has the newer type',
      ],
      ['a fetching atomic', `__u64 n; ${program('return __sync_fetch_and_add(&n, 1);')}`, 'opcode 0xdb'],
      ['a sign-extending load', rawInstruction('0000000000001091'), 'opcode 0x91'],
      ['a signed division', rawInstruction('0000000300010037'), 'opcode 0x37'],
      ['an unconditional byte swap', rawInstruction('00000010000000d7'), 'opcode 0xd7'],
      ['a long jump', rawInstruction('0000000000000006'), 'opcode 0x6'],
      [
        'a kernel function',
        `extern int kfunc(void) __ksym; ${program('return kfunc();')}`,
        'kernel symbol kfunc',
      ],
      [
        'a callback',
        `static int step(__u32 i, void *data) { return 0; } ${program('return bpf_loop(4, step, 0, 0);')}`,
        'takes the address of a function',
      ],
      [
        'a pointer argument of a global function',
        `__noinline int peek(int *at) { return at ? *at : 0; } ${program('int n = ctx->data; return peek(&n);')}`,
        'peek takes at',
      ],
      [
        'frames that fit the stack only if they are rounded finely',
        `__noinline int inner(int n) { char room[232]; asm volatile("" :: "r"(room)); return n; }
         ${program('char room[264]; asm volatile("" :: "r"(room)); return inner(ctx->rx_queue_index) + 1;')}`,
        '> inner takes 544 octets of stack',
      ],
      [
        'a chain of nine calls',
        `__noinline int f0(int n) { return n + bpf_ktime_get_ns(); }
         ${[1, 2, 3, 4, 5, 6, 7].map((n) => `__noinline int f${n}(int n) { return 1 + f${n - 1}(n); }`).join(' ')}
         ${program('return f7(ctx->rx_queue_index) + 1;')}`,
        '> f0 takes 9 frames',
      ],
      [
        'a tail call beside a subprogram',
        `${JUMPS} static __noinline int now(void) { return bpf_ktime_get_ns(); }
         ${program('bpf_tail_call(ctx, &jumps, 0); return now();')}`,
        'mixes tail calls with subprograms',
      ],
    ];
    for (const [feature, source, finding] of newer) {
      it(`finds ${feature}`, () => assert.match(compileAndCheck(source).join('\n'), new RegExp(finding)));
    }
  });

  it('finds newer flags, context fields and growing frames in C', () => {
    assert.deepEqual(checkC(program('return bpf_redirect_map(&m, ctx->egress_ifindex, BPF_F_BROADCAST);')), [
      'uses the flag BPF_F_BROADCAST',
      'uses xdp_md.egress_ifindex',
    ]);
    assert.deepEqual(checkC('bpf_xdp_adjust_tail(ctx, 8);'), ['may grow a frame with bpf_xdp_adjust_tail']);
    assert.deepEqual(checkC('bpf_xdp_adjust_tail(ctx, -8); // not BPF_F_BROADCAST'), []);
  });

  it('finds newer calls and constants in the loader', () => {
    const source = `
      const attach = libbpfFunction('void *bpf_program__attach_xdp(void *, int)');
      const bindMap = libbpfFunction('int bpf_prog_bind_map(int, int, void *)');
      const closeRange = libcFunction('int close_range(unsigned, unsigned, int)');
      const XDP_FLAGS_REPLACE = 16, XDP_USE_SG = 1 << 4, SO_PREFER_BUSY_POLL = 69;
      const IFLA = { mtu: 4, groMaxSize: 58 } as const;`;
    assert.deepEqual(checkLoader(source), [
      'calls bpf_program__attach_xdp',
      'calls bpf_prog_bind_map',
      'calls close_range',
      'uses XDP_USE_SG',
      'uses SO_PREFER_BUSY_POLL',
      'uses IFLA_GRO_MAX_SIZE',
    ]);
  });
});
