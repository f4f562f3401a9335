import onnx_musco
from tests import graphs


def test_a_model_with_packed_attention_is_fitted_and_trained_through_it():
    model = graphs.parse(
        """(float[n,t,32] x) => (float[n,t,32] y) {
            [values] v = MatMul(x, u)
            a = Attention<q_num_heads=2, kv_num_heads=2, is_causal=1>(x, x, v)
            [mix] y = MatMul(a, w)
        }""",
        23,
        u=graphs.planted(32, 32),
        w=graphs.planted(32, 32, seed=1),
    )
    plan = graphs.plan(values=("svd", 2), mix=("svd", 2))
    result, report = onnx_musco.compress(model, graphs.normal(40, 6, 32), plan=plan, epochs=1)
    assert graphs.output_error(result, model, {"x": graphs.normal(3, 9, 32)}) < 1e-2
    assert graphs.operators(result) == ["MatMul", "MatMul", "Attention", "MatMul", "MatMul"]
    assert not any("Attention" in warning for warning in report.warnings)
