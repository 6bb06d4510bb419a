// A Service as services of conf.json, one for each of its ports and addresses, as yet without servers. Pure.
// The reader of conf.json does the work, so the fields, their defaults and the messages are the same.

import type { V1Secret, V1Service } from '@kubernetes/client-node';
import { buildConfig } from '../../config/build.js';
import type { Service } from '../../config/model.js';
import { KeyReader } from '../../config/read/keys.js';
import { ConfigError, Cursor, Findings, type Path, type Place } from '../../config/read/problems.js';
import { familyOf, formatEndpoint } from '../../config/values/address.js';
import { NAME, serviceName } from '../names.js';
import { Problem } from '../problem.js';
import { checkAnnotationNames, checkConfinement, settingsOf } from './annotation.js';
import { checkPorts, portsOf, protocolOf } from './ports.js';
import { secretAsFolder } from './secret.js';

/** Stands for the pods, so that the checks between a service and its servers are made. It is never looked up. */
const STAND_IN = 'pods.invalid';
const OLD_RANGES_ANNOTATION = 'service.beta.kubernetes.io/load-balancer-source-ranges';

export interface Templates {
  readonly services: readonly Service[];
  readonly warnings: readonly string[];
}

/** Throws a Problem. */
export function templatesOf(service: V1Service, addresses: readonly string[], secret?: V1Secret): Templates {
  if (Object.keys(service.spec?.selector ?? {}).length === 0)
    throw new Problem(
      'Invalid',
      'it has no selector, and only its own pods can be its servers',
      'Add spec.selector.',
    );
  checkPorts(portsOf(service));
  try {
    return read(service, addresses, secret);
  } catch (error) {
    throw error instanceof ConfigError ? new Problem('Invalid', error.message) : error;
  }
}

function read(service: V1Service, addresses: readonly string[], secret?: V1Secret): Templates {
  const [findings, ports, allow] = [new Findings(), portsOf(service), sourceRanges(service)];
  checkAnnotationNames(service, [...ports.keys()], findings);
  const entries = [...ports].flatMap(([port, ofPort]) => {
    const { fields, locate } = settingsOf(service, port, findings);
    return addresses.map((address) => ({
      locate,
      document: {
        // Readiness is the pods' health. But a pod may be ready before it has joined, and only a probe shows that.
        health: /^\s*join\s*$/i.test(String(fields.forward)),
        ...fields,
        name: serviceName(service, port, familyOf(address)),
        listen: formatEndpoint({ address, port }),
        protocols: ofPort.map(protocolOf),
        servers: [STAND_IN],
        ...(allow.length > 0 && { allow }),
      },
    }));
  });
  findings.throwIfFailed();
  if (entries.length === 0) return { services: [], warnings: [] };

  const locate = ([, index = 0, ...path]: Path): Place => {
    if (path[0] === 'allow') return { file: 'spec.loadBalancerSourceRanges' };
    return path[0] === 'servers' ? { file: STAND_IN } : entries[Number(index)].locate(path);
  };
  const top = Cursor.top(findings, locate);
  const keys = new KeyReader(secretAsFolder(service.metadata?.namespace, secret));
  const { services } = buildConfig({ services: entries.map(({ document }) => document) }, keys, top);
  findings.throwIfFailed();
  services.forEach((each, index) => checkConfinement(each, top.at('services', index)));
  findings.throwIfFailed();

  const warnings = findings.warnings.filter((warning) => !warning.startsWith(STAND_IN));
  if (keys.sawInlineKey)
    warnings.push(`an annotation holds a key, which is no secret there. Move it to the Secret ${NAME}.`);
  if (service.spec?.sessionAffinity === 'ClientIP')
    warnings.push("sessionAffinity is not followed: each of a client's connections may go to another pod.");
  return { services: services.map(withoutLookups), warnings };
}

function withoutLookups(service: Service): Service {
  const template = { ...service };
  delete template.lookups;
  return template;
}

function sourceRanges({ spec, metadata }: V1Service): string[] {
  const ranges =
    spec?.loadBalancerSourceRanges ?? metadata?.annotations?.[OLD_RANGES_ANNOTATION]?.split(',') ?? [];
  return ranges.map((range) => range.trim()).filter(Boolean);
}
