// Programs written against the last release's library.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { initial } from '../../testbed/initial.js';
import { projectRoot as today } from '../../testbed/project.js';
import { cidConfig, ietfConfig } from '../quic/cid-configs.js';
import { tokenConfig } from '../quic/retry-inputs.js';
import { needsRelease } from '../support/needs.js';
import { assertKept } from './compare.js';

const CLIENT = { address: '198.51.100.2', port: 50_000 };

/** The files that the package's `exports` name, as `[subpath, { types, default }]`. */
const entryPoints = (root) =>
  Object.entries(JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).exports)
    .filter(([, entry]) => entry.types)
    .map(([subpath, entry]) => [
      subpath,
      { types: join(root, entry.types), code: join(root, entry.default) },
    ]);

/** Each exported name, types included, with its public members and the numbers of arguments that it takes. */
function declaredNames(root) {
  const entries = entryPoints(root);
  const options = { module: ts.ModuleKind.NodeNext, strict: true, types: [], lib: ['lib.es2022.d.ts'] };
  const program = ts.createProgram(
    entries.map(([, { types }]) => types),
    options,
  );
  const checker = program.getTypeChecker();
  const isPublic = ({ valueDeclaration: declaration, name }) =>
    !name.startsWith('#') &&
    !(declaration && ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.Private);
  const calls = (name, type) =>
    [...type.getCallSignatures(), ...type.getConstructSignatures()].flatMap(
      ({ parameters, minArgumentCount }) =>
        [...Array(parameters.length + 1).keys()].slice(minArgumentCount).map((count) => `${name}(${count})`),
    );
  const members = (name, type) => {
    if (type.isUnion()) return type.types.flatMap((each) => members(name, each));
    if (type.isStringLiteral()) return [`${name} = ${type.value}`];
    return type
      .getProperties()
      .filter(isPublic)
      .flatMap((member) => {
        const path = `${name}.${member.name}`;
        return [path, ...calls(path, checker.getTypeOfSymbol(member))];
      });
  };
  return entries.flatMap(([subpath, { types }]) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(types))).flatMap((alias) => {
      const [name, symbol] = [`${subpath} ${alias.name}`, checker.getAliasedSymbol(alias)];
      return [
        name,
        ...calls(name, checker.getTypeOfSymbol(symbol)),
        ...members(name, checker.getDeclaredTypeOfSymbol(symbol)),
      ];
    }),
  );
}

describe("the last release's library", function () {
  let release, old, now;

  before(async function () {
    release = needsRelease(this);
    [old, now] = await Promise.all([release, today].map((root) => import(join(root, 'dist/index.js'))));
  });

  it('has every export', async () => {
    const exported = async (root) => {
      const lists = entryPoints(root).map(async ([subpath, { code }]) =>
        Object.entries(await import(code)).map(([name, value]) => `${subpath} ${name}: ${typeof value}`),
      );
      return (await Promise.all(lists)).flat();
    };
    assertKept(await exported(release), await exported(today), 12);
  });

  it('has every type, member and count of arguments', () => {
    assertKept(declaredNames(release), declaredNames(today), 100);
  });

  it('lays out and reads the same CIDs under every cipher', () => {
    const key = randomBytes(16);
    for (const config of [
      ietfConfig(3, 4),
      ietfConfig(3, 4, { key }),
      ietfConfig(10, 5, { key, extraLength: 1 }),
      ietfConfig(4, 12, { key }),
      cidConfig('nginx-quic-lb', 'four-pass-draft11', 5, 8, { key }),
      cidConfig('draft-07', 'three-pass', 2, 9, { key }),
    ]) {
      const [sid, nonce] = [randomBytes(config.sidLength), randomBytes(config.nonceLength)];
      const cid = old.encodeCid(config, sid, nonce);
      assert.deepEqual(now.encodeCid(config, sid, nonce), cid);
      assert.deepEqual(now.decodeCid([config], cid), old.decodeCid([config], cid));
    }
  });

  it('shares its tokens with the release, in both directions', () => {
    const [odcid, rscid] = [randomBytes(8), randomBytes(8)];
    for (const format of ['shared-state', 'no-shared-state', 'nginx-quic-lb', 'nginx']) {
      const config = tokenConfig(format);
      const both = [new old.Tokens(config), new now.Tokens(config)];
      for (const maker of both) {
        const token = maker.makeRetryToken(CLIENT, odcid, rscid);
        const [before, after] = both.map((tokens) => tokens.validate(token, CLIENT, rscid));
        assert.ok(before.valid, format);
        assert.deepEqual(after, { ...after, ...before }, format);
      }
    }
  });

  it('reads the same headers', () => {
    const proxied = { client: CLIENT, service: { address: '192.0.2.10', port: 443 } };
    assert.deepEqual(now.formatProxyHeader(proxied), old.formatProxyHeader(proxied));
    const datagram = initial({ token: randomBytes(20) });
    for (const [name, input] of [
      ['parseHeader', datagram],
      ['parseProxyHeader', Buffer.concat([old.formatProxyHeader(proxied), datagram])],
    ]) {
      assert.deepEqual(now[name](input), { ...now[name](input), ...old[name](input) });
    }
  });
});
