// Finds uses of kernels newer than 5.7 that only the source shows: flags, context fields and the loader's calls.
import ts from 'typescript';
import { BPF_COMMANDS, BPF_FLAGS, CONTEXT_FIELDS, LAST_CONSTANTS, LIBC_FUNCTIONS } from './linux-5.7.js';

/** Checks the C of a BPF program. */
export function checkC(source: string): string[] {
  const code = source.replace(/\/\*.*?\*\/|\/\/[^\n]*/gs, '');
  const findings = new Set<string>();
  for (const [flag] of code.matchAll(/\bBPF_(F|FIB_LOOKUP)_\w+/g)) {
    if (!BPF_FLAGS.includes(flag)) findings.add(`uses the flag ${flag}`);
  }
  // A closing brace in the first column ends a function, and with it the meaning of a parameter's name.
  for (const scope of code.split(/^}/m)) {
    for (const [context, fields] of Object.entries(CONTEXT_FIELDS)) {
      for (const [, pointer] of scope.matchAll(new RegExp(`struct ${context} \\*(\\w+)`, 'g'))) {
        for (const [, field] of scope.matchAll(new RegExp(`\\b${pointer}->(\\w+)`, 'g'))) {
          if (!fields.includes(field)) findings.add(`uses ${context}.${field}`);
        }
      }
    }
  }
  // The helper is old, but could only shrink a frame.
  if (/bpf_xdp_adjust_tail\([^,]+,\s*[^-\s]/.test(code))
    findings.add('may grow a frame with bpf_xdp_adjust_tail');
  return [...findings];
}

// libbpf's own objects live in user space, and it probes the kernel for what loading them needs.
const LIBBPF_OBJECT_CALL = /^(libbpf_|btf__|bpf_(object|map|program)__(?!attach))/;
const C_PROTOTYPE = /^(?:const |unsigned )?(?:void|int|long|char|bool|\w+_t) \**(\w+)\(.*\)$/;

function numberOf(node: ts.Expression): number | undefined {
  if (ts.isNumericLiteral(node)) return Number(node.text);
  if (!ts.isBinaryExpression(node) || node.operatorToken.kind !== ts.SyntaxKind.LessThanLessThanToken) return;
  return (numberOf(node.left) ?? NaN) * 2 ** (numberOf(node.right) ?? NaN);
}

/** Names `IFLA = { linkInfo: 18 }` as IFLA_LINK_INFO, so that tables count like single constants. */
function* constantsOf(name: string, value: ts.Expression): Generator<[string, number]> {
  if (ts.isAsExpression(value)) return yield* constantsOf(name, value.expression);
  const number = numberOf(value);
  if (number !== undefined) yield [name.replace(/([a-z])([A-Z])/g, '$1_$2').toUpperCase(), number];
  if (!ts.isObjectLiteralExpression(value)) return;
  for (const property of value.properties.filter(ts.isPropertyAssignment)) {
    yield* constantsOf(`${name}_${property.name.getText()}`, property.initializer);
  }
}

function isNewer(name: string, value: number): boolean {
  const families = Object.keys(LAST_CONSTANTS).filter((prefix) => name.startsWith(prefix));
  const [family] = families.sort((a, b) => b.length - a.length);
  return family !== undefined && value > LAST_CONSTANTS[family];
}

/** Checks TypeScript that calls C: every function that it binds, and every kernel constant that it declares. */
export function checkLoader(source: string): string[] {
  const findings: string[] = [];
  function visit(node: ts.Node): void {
    const bound = ts.isStringLiteralLike(node) ? C_PROTOTYPE.exec(node.text)?.[1] : undefined;
    if (bound && !LIBBPF_OBJECT_CALL.test(bound) && ![...BPF_COMMANDS, ...LIBC_FUNCTIONS].includes(bound)) {
      findings.push(`calls ${bound}`);
    }
    if (ts.isVariableDeclaration(node) && node.initializer) {
      for (const [name, value] of constantsOf(node.name.getText(), node.initializer)) {
        if (isNewer(name, value)) findings.push(`uses ${name}`);
      }
    }
    node.forEachChild(visit);
  }
  visit(ts.createSourceFile('loader.ts', source, ts.ScriptTarget.Latest, true));
  return findings;
}
