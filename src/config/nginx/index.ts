// nginx-quic-lb's files are translated into the shape of conf.json and then checked like one.

import { dirname } from 'node:path';
import { buildConfig } from '../build.js';
import { folderAt } from '../read/files.js';
import { KeyReader } from '../read/keys.js';
import type { Config } from '../model.js';
import { Cursor, fail, type Findings } from '../read/problems.js';
import type { Source } from '../read/source.js';
import { Reviewer } from './directives.js';
import { Hosts, systemResolver, type Resolver } from './hosts.js';
import { Includes } from './includes.js';
import { readLbFile, type LbEntry } from './lb-file.js';
import { Origins } from './origins.js';
import { Stream, type Surroundings } from './stream.js';
import type { Directive } from './syntax.js';

export async function readNginxConf(
  source: Source,
  findings: Findings,
  resolver: Resolver = systemResolver,
): Promise<Config> {
  const includes = new Includes(source, findings);
  const lbFiles = new Map<string, LbEntry[] | undefined>();
  const around: Surroundings = {
    reviewer: new Reviewer(findings),
    hosts: new Hosts(resolver),
    origins: new Origins(),
    readLbFile(name, place) {
      if (!lbFiles.has(name)) lbFiles.set(name, readLbFile(name, place, source.file, includes, findings));
      return lbFiles.get(name);
    },
  };

  const stream = findStream(includes.topLevel(), around.reviewer);
  const services = stream ? await new Stream(stream, around).services() : [];
  if (services.length === 0) {
    findings.throwIfFailed();
    fail(
      { file: source.file },
      'this is neither a conf.json nor an nginx.conf whose stream block has a server to import',
      'Pass nginx\'s main file, or a conf.json, which starts with {. "quiclb-xdp init" writes one.',
    );
  }
  const document = { services };
  const top = Cursor.top(findings, (path) => around.origins.locate(document, path, { file: source.file }));
  const config = buildConfig(document, new KeyReader(folderAt(dirname(source.file))), top);
  findings.throwIfFailed();
  return config;
}

function findStream(topLevel: readonly Directive[], reviewer: Reviewer): readonly Directive[] | undefined {
  const stream = reviewer.single(topLevel, 'stream');
  // A file such as stream.d/quic.conf holds only the inside of the block.
  if (!stream && topLevel.some(({ name }) => name === 'upstream')) return topLevel;
  for (const { name, place } of topLevel) {
    if (name === 'server' || name === 'upstream') {
      if (stream) reviewer.findings.error(place, 'this is outside the stream block', 'Move it inside.');
    } else if (name !== 'stream') {
      const reason =
        name === 'http' || name === 'mail'
          ? 'nginx must go on serving it'
          : "it concerns nginx's own processes";
      reviewer.ignore(place, place.field ?? 'this', reason);
    }
  }
  return stream?.block;
}
