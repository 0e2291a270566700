//! DataFusion's grammar, with PostgreSQL's operators and their precedence.

use super::clauses::take_words;
use std::any::TypeId;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, TrimWhereField, UnaryOperator};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::depth::joined_conditions;
use super::parameters;

/// Both lie between the parser's own for `*` and for `::`.
const POWER_PRECEDENCE: u8 = 42;
const SIGN_PRECEDENCE: u8 = 45;

#[derive(Debug)]
pub(super) struct PlaitDialect;

macro_rules! as_generic {
    ($($flag:ident)*) => {
        $(fn $flag(&self) -> bool { GenericDialect.$flag() })*
    };
}

/// The parser lacks `TRIM(BOTH FROM text)`, which is how PostgreSQL dumps a `trim`.
fn side_of_plain_trim(parser: &Parser) -> Option<TrimWhereField> {
    let keyword = |position| match &parser.peek_nth_token_ref(position).token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    };
    if keyword(0) != Keyword::TRIM
        || parser.peek_nth_token_ref(1).token != Token::LParen
        || keyword(3) != Keyword::FROM
    {
        return None;
    }
    match keyword(2) {
        Keyword::BOTH => Some(TrimWhereField::Both),
        Keyword::LEADING => Some(TrimWhereField::Leading),
        Keyword::TRAILING => Some(TrimWhereField::Trailing),
        _ => None,
    }
}

fn plain_trim(parser: &mut Parser, side: TrimWhereField) -> Result<Expr, ParserError> {
    (0..4).for_each(|_| parser.advance_token());
    let expr = Box::new(parser.parse_expr()?);
    parser.expect_token(&Token::RParen)?;
    Ok(Expr::Trim {
        expr,
        trim_where: Some(side),
        trim_what: None,
        trim_characters: None,
    })
}

/// The way to write `IS NULL` or `IS NOT NULL` in one word, if that comes next.
fn null_test(parser: &Parser) -> Option<fn(Box<Expr>) -> Expr> {
    match &parser.peek_token_ref().token {
        Token::Word(word) if word.quote_style.is_some() => None,
        Token::Word(word) if word.value.eq_ignore_ascii_case("isnull") => Some(Expr::IsNull),
        Token::Word(word) if word.value.eq_ignore_ascii_case("notnull") => Some(Expr::IsNotNull),
        _ => None,
    }
}

/// After a value, a question mark is no parameter but asks for the keys of JSON.
fn key_test(parser: &mut Parser) -> Option<BinaryOperator> {
    parser
        .consume_token(&Token::Placeholder("?".to_owned()))
        .then(|| {
            if parser.consume_token(&Token::Pipe) {
                BinaryOperator::QuestionPipe
            } else if parser.consume_token(&Token::Ampersand) {
                BinaryOperator::QuestionAnd
            } else {
                BinaryOperator::Question
            }
        })
}

fn take_prefix(parser: &mut Parser) -> Option<UnaryOperator> {
    let operator = match parser.peek_token_ref().token {
        Token::AtSign => UnaryOperator::PGAbs,
        Token::PGSquareRoot => UnaryOperator::PGSquareRoot,
        Token::PGCubeRoot => UnaryOperator::PGCubeRoot,
        _ => return None,
    };
    parser.advance_token();
    Some(operator)
}

/// Whether it is negated, if a `BETWEEN SYMMETRIC` comes next.
fn take_symmetric(parser: &mut Parser) -> Option<bool> {
    let is_negated = take_words(parser, &["NOT", "BETWEEN", "SYMMETRIC"]);
    (is_negated || take_words(parser, &["BETWEEN", "SYMMETRIC"])).then_some(is_negated)
}

fn symmetric_between(
    parser: &mut Parser,
    value: &Expr,
    is_negated: bool,
) -> Result<Expr, ParserError> {
    let one = parser.parse_between(value.clone(), is_negated)?;
    let mut other = one.clone();
    if let Expr::Between { low, high, .. } = &mut other {
        std::mem::swap(low, high);
    }
    let op = if is_negated {
        BinaryOperator::And
    } else {
        BinaryOperator::Or
    };
    Ok(Expr::Nested(Box::new(Expr::BinaryOp {
        left: Box::new(one),
        op,
        right: Box::new(other),
    })))
}

impl Dialect for PlaitDialect {
    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    /// The generic grammar binds `||` as tightly as `*`, which breaks `'n' || 1 + 2`.
    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        use Token::*;
        Some(Ok(match &parser.peek_token_ref().token {
            Caret => POWER_PRECEDENCE,
            Sharp | StringConcat | Ampersand | ShiftLeft | ShiftRight | Arrow | LongArrow
            | HashArrow | HashLongArrow | HashMinus | AtArrow | ArrowAt => {
                self.prec_value(Precedence::Pipe)
            }
            Placeholder(mark) if mark == "?" => self.prec_value(Precedence::Pipe),
            _ => null_test(parser).map(|_| self.prec_value(Precedence::Is))?,
        }))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        // The parser would first try it as a type, and copy it thrice into an error.
        if let Token::Number(..) | Token::SingleQuotedString(_) = parser.peek_token_ref().token {
            return Some(parser.parse_value().map(Expr::Value));
        }
        if let Some(side) = side_of_plain_trim(parser) {
            return Some(plain_trim(parser, side));
        }
        if let Some(op) = take_prefix(parser) {
            // Without brackets, `@ x` would be stored as the name `@x`.
            let enclosed = |operand| {
                Box::new(if matches!(operand, Expr::Nested(_)) {
                    operand
                } else {
                    Expr::Nested(Box::new(operand))
                })
            };
            return Some(
                parser
                    .parse_subexpr(self.prec_value(Precedence::Pipe))
                    .map(|operand| Expr::UnaryOp {
                        op,
                        expr: enclosed(operand),
                    }),
            );
        }
        if parser.consume_token(&Token::Minus) {
            let negated = |operand| Expr::UnaryOp {
                op: UnaryOperator::Minus,
                expr: Box::new(operand),
            };
            return Some(parser.parse_subexpr(SIGN_PRECEDENCE).map(negated));
        }
        let number = parameters::number_of(&parser.peek_token_ref().token)?;
        parser.advance_token();
        Some(Ok(parameters::syntax(number)))
    }

    /// The parser would read `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`.
    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        precedence: u8,
    ) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        if let Some(joined) = joined_conditions(parser, left, precedence) {
            return Some(joined);
        }
        if let Some(test) = null_test(parser) {
            parser.advance_token();
            return Some(Ok(test(Box::new(left.clone()))));
        }
        if let Some(is_negated) = take_symmetric(parser) {
            return Some(symmetric_between(parser, left, is_negated));
        }
        let exclusive_or = |parser: &mut Parser| {
            parser
                .consume_token(&Token::Sharp)
                .then_some(BinaryOperator::PGBitwiseXor)
        };
        if let Some(op) = key_test(parser).or_else(|| exclusive_or(parser)) {
            let right = parser.parse_subexpr(precedence).map(Box::new);
            return Some(right.map(|right| Expr::BinaryOp {
                left: Box::new(left.clone()),
                op,
                right,
            }));
        }
        let comparison = if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            Expr::IsDistinctFrom
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            Expr::IsNotDistinctFrom
        } else {
            return None;
        };
        let right = parser.parse_subexpr(precedence);
        Some(right.map(|right| comparison(Box::new(left.clone()), Box::new(right))))
    }

    fn supports_alter_column_type_using(&self) -> bool {
        true
    }

    fn supports_insert_table_alias(&self) -> bool {
        true
    }

    fn is_delimited_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_delimited_identifier_start(character)
    }

    fn is_identifier_start(&self, character: char) -> bool {
        character != '#' && GenericDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        !"#@".contains(character) && GenericDialect.is_identifier_part(character)
    }

    as_generic! {
        allow_extract_custom allow_extract_single_quotes support_map_literal_syntax
        supports_array_join_syntax supports_array_typedef_with_brackets
        supports_asc_desc_in_column_definition supports_bitwise_shift_operators
        supports_comma_separated_set_assignments supports_comma_separated_trim supports_comment_on
        supports_comment_optimizer_hint supports_connect_by supports_constraint_keyword_without_name
        supports_create_index_with_clause supports_create_view_comment_syntax
        supports_cte_without_as supports_data_type_signed_suffix supports_detach
        supports_dictionary_syntax supports_empty_projections supports_explain_with_utility_options
        supports_extract_comma_syntax supports_filter_during_aggregation supports_from_first_select
        supports_group_by_expr supports_group_by_with_modifier supports_install supports_interpolate
        supports_interval_options supports_key_column_option
        supports_left_associative_joins_without_parens supports_limit_by supports_limit_comma
        supports_load_extension supports_match_against supports_match_recognize
        supports_multiline_comment_hints supports_named_fn_args_with_assignment_operator
        supports_nested_comments supports_optimize_table supports_parens_around_table_factor
        supports_parenthesized_set_variables supports_partition_by_after_order_by
        supports_pipe_operator supports_prewhere supports_projection_trailing_commas
        supports_quote_delimited_string supports_select_format
        supports_select_item_multi_column_alias supports_select_wildcard_except
        supports_select_wildcard_exclude supports_select_wildcard_ilike
        supports_select_wildcard_rename supports_select_wildcard_replace supports_set_names
        supports_settings supports_start_transaction_modifier supports_string_escape_constant
        supports_struct_literal supports_try_convert supports_unicode_string_literal
        supports_update_order_by supports_user_host_grantee supports_values_as_table_factor
        supports_window_clause_named_window_reference supports_window_function_null_treatment_arg
        supports_with_fill supports_xml_expressions
    }
}
