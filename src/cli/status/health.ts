// The health verdicts of a service's servers, as lines of `status`.

import type { HealthStatus } from '../../balancer/observe/health.js';
import type { ServerStatus } from '../../balancer/observe/status.js';
import { counted, grouped } from '../../config/values/text.js';

const MAX_LISTED_SERVERS = 10;

export function healthLines(servers: readonly ServerStatus[]): string[] {
  const judged = servers.flatMap(({ name, health }) => (health ? [{ name, ...health }] : []));
  const troubled = judged.filter(({ verdict }) => verdict !== 'healthy');
  const lines = troubled
    .slice(0, MAX_LISTED_SERVERS)
    .map((each) => `${each.name} is ${each.verdict}${sinceText(each)}: ${each.message}`);
  if (troubled.length > MAX_LISTED_SERVERS)
    lines.push(`and ${grouped(troubled.length - MAX_LISTED_SERVERS)} more, which --json lists`);

  const healthy = judged.filter(({ verdict }) => verdict === 'healthy');
  if (healthy.length === 0) return lines;
  const latest = healthy.reduce((a, b) => (a.since < b.since ? b : a));
  const subject =
    healthy.length === 1 ? `${latest.name} answers` : `${counted(healthy.length, 'server')} answer, all`;
  return [...lines, subject + sinceText(latest)];
}

function sinceText({ since }: HealthStatus): string {
  return ` since ${since.slice(0, 10)} ${since.slice(11, 19)} UTC`;
}
